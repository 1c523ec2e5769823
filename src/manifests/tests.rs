use std::fmt::Write;
use std::io::Read;

use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::grants::testing::seeded;

const CLEAN: &str = "\
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: team
  namespace: ns
spec:
  engineRef: {name: keep}
  subjects:
    - {kind: User, name: zoë}
    - {kind: User, name: \"😀\"}
";

fn object() -> Value {
    serde_yaml::from_str(CLEAN).unwrap()
}

/// Each resource with its spec, or else the first complaint with its line.
fn load(bytes: impl AsRef<[u8]>) -> Result<Vec<(String, Value)>, String> {
    let source = Source::read("file".to_owned(), bytes.as_ref()).map_err(|error| format!("{error:#}"))?;
    let found = read_all(&[source], "default", |it| it).into_iter().map(|result| match result {
        Ok(Manifest { key, spec, findings, origin, .. }) => match findings.problems.first() {
            Some(problem) => Err(format!("{}: {problem}", origin.layout.position_of(&problem.path).line)),
            None => Ok((key.to_string(), spec)),
        },
        Err(Unreadable { position, problem, .. }) => Err(format!("{}: {problem}", position.line)),
    });
    found.collect()
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn every_way_of_saving_a_manifest_reads_the_same() {
    let rbac = "apiVersion: rbac.authorization.k8s.io/v1\nkind: Role\nmetadata: {name: team}\nrules: []\n";
    let mut dumped = object();
    json_patch::merge(
        &mut dumped,
        &json!({
            "metadata": {"uid": "1", "resourceVersion": "7", "generation": 2, "creationTimestamp": "2026-01-01T00:00:00Z",
                "finalizers": ["flowgrant.dev/revoke"], "managedFields": [{"fieldsV1": {"f:spec": {".": {}}}}],
                "annotations": {"kubectl.kubernetes.io/last-applied-configuration": "{\"a\":1}\n---\n"}},
            "status": {"observedGeneration": 2},
        }),
    );
    let list = |kind| json!({"apiVersion": "v1", "kind": kind, "items": [{"kind": "ConfigMap"}, dumped]});
    let merged = CLEAN
        .replace("- {kind: User, name: z", "- &user {kind: User, name: z")
        .replace("{kind: User, name: \"", "{<<: *user, name: \"");
    let texts = [
        ("BOM", format!("\u{feff}{CLEAN}")),
        ("files with a BOM, joined", format!("\u{feff}{rbac}---\n\u{feff}{CLEAN}")),
        ("CRLF", format!("---\n{CLEAN}").replace('\n', "\r\n")),
        ("CR", CLEAN.replace('\n', "\r")),
        ("no last line break", CLEAN.trim_end().to_owned()),
        ("comments", CLEAN.replace('\n', " # a: b\n# ---\n")),
        ("empty documents", format!("---\n---\n# none\n--- # ours\n{CLEAN}...\n---\nnull\n---\n")),
        ("a directive", format!("%YAML 1.1\n---\n{CLEAN}")),
        ("a merge key", merged),
        (
            "nulls",
            format!("{CLEAN}  rules:\n  mode: ~\n").replace("  name: team", "  creationTimestamp: null\n  name: team"),
        ),
        (
            "Helm's output",
            format!("---\n# Source: a/templates/rbac.yaml\n{rbac}---\n# Source: a/templates/role.yaml\n{CLEAN}"),
        ),
        ("JSON", object().to_string()),
        ("JSON with tabs", format!("{:#}", object()).replace("  ", "\t")),
        ("JSON in ASCII", object().to_string().replace('ë', "\\u00eb").replace('😀', "\\ud83d\\ude00")),
        ("JSON with escaped slashes", object().to_string().replace('/', "\\/")),
        ("JSON, one object after another", format!("{{\"kind\": \"ConfigMap\"}}\n{:#}\n", object())),
        ("a dump", serde_yaml::to_string(&dumped).unwrap()),
        ("a List", serde_yaml::to_string(&list("List")).unwrap()),
        ("a RoleList", format!("{:#}", list("RoleList"))),
    ];
    let marked = format!("\u{feff}{CLEAN}").replace('\n', "\r\n");
    let encoded = [("UTF-16LE", utf16(&marked, u16::to_le_bytes)), ("UTF-16BE", utf16(&marked, u16::to_be_bytes))];
    for (form, bytes) in texts.map(|(form, text)| (form, text.into_bytes())).into_iter().chain(encoded) {
        assert_eq!(load(bytes), Ok(vec![("Role ns/team".to_owned(), object()["spec"].take())]), "{form}");
    }
}

#[test]
fn what_is_ambiguous_or_nearly_ours_is_refused_with_its_cause() {
    let cases = [
        (
            "name: zoë",
            "name: no",
            "9: spec.subjects[0].name: YAML reads this as false, and it must be text (put it in quotes)",
        ),
        ("name: zoë", "name: 010", "9: spec.subjects[0].name: YAML reads this as 8"),
        ("namespace: ns", "namespace: 2024", "5: metadata.namespace: 2024 cannot be a namespace's name"),
        (
            "zoë}",
            "zoë, expiresAt: 2027-01-31}",
            "9: spec.subjects[0].expiresAt: \"2027-01-31\" is not a time with a zone",
        ),
        (
            "zoë}",
            "zoë, expiresAt: 2027-01-31T10:00:00}",
            "9: spec.subjects[0].expiresAt: \"2027-01-31T10:00:00\" is not a time",
        ),
        ("zoë}", "zoë, <<: {name: eve}}", "9: this merge has name, which is set above it, and tools differ"),
        ("zoë}", "zoë, <<: text}", "9: only mappings can be merged"),
        ("zoë}", "zoë, name: eve}", "9: name is given twice"),
        ("subjects:", "subject:", "8: spec.subject: unknown field \"subject\" (did you mean subjects?)"),
        ("name: team", "name: {{ .Values.name }}", "4: a key must be text (a template must be rendered first)"),
        ("  engineRef", "\tengineRef", "7: this is not valid YAML"),
        ("name: zoë", "name: *nowhere", "9: this is not valid YAML"),
        ("{name: keep}", "&self {name: *self}", "7: this alias is inside its own anchor"),
        ("flowgrant.dev/", "flowgrant.io/", "1: apiVersion: \"flowgrant.io/v1alpha1\" is not a version of Role"),
        ("v1alpha1", "v1", "1: apiVersion: \"flowgrant.dev/v1\" is not a version of Role"),
        ("apiVersion: flowgrant.dev/v1alpha1\n", "", "1: apiVersion: \"\" is not a version of Role"),
        ("kind: Role", "kind: role", "2: kind: flowgrant.dev has no kind \"role\" (did you mean Role?)"),
        ("spec:", "kind: Role\nspec:", "6: kind is given twice (remove one, or put --- between two objects)"),
    ];
    for (old, new, expected) in cases {
        let complaint = load(CLEAN.replacen(old, new, 1)).unwrap_err();
        assert!(complaint.starts_with(expected), "{new}: {complaint}");
    }
    let later = load(format!("a: 1\n---\n{}", CLEAN.replace("kind: User", "kind: Usr"))).unwrap_err();
    assert!(later.starts_with("11: spec.subjects[0].kind"), "{later}");
}

#[test]
fn a_large_file_keeps_its_order_and_its_line_numbers() {
    let documents: Vec<String> = (0..1000).map(|i| CLEAN.replace("team", &format!("r{i}"))).collect();
    let names = load(documents.join("---\n")).unwrap().into_iter().map(|(name, _)| name);
    assert!(names.eq((0..1000).map(|i| format!("Role ns/r{i}"))));
    assert!(load(documents.join("---\n") + "  mode: 1\n").unwrap_err().starts_with("11000: spec.mode"));
}

#[test]
fn an_encoding_is_never_guessed() {
    assert_eq!(
        load(b"a: 1\nname: zo\xeb\n").unwrap_err(),
        "cannot read file: line 2 is not UTF-8; save the file as UTF-8"
    );
    assert!(load(utf16("kind: Role", u16::to_le_bytes)).unwrap_err().contains("UTF-16 without a byte-order mark"));
    assert!(load(b"\xff\xfea\x00b").unwrap_err().ends_with("it is marked as UTF-16LE, and is not"));
}

#[test]
fn input_past_a_limit_is_refused() {
    let endless = Source::read("file".to_owned(), b"#".chain(std::io::repeat(b' '))).unwrap_err();
    assert_eq!(format!("{endless:#}"), "cannot read file: it is larger than 128 MiB; split it");

    assert_eq!(load(format!("{}{}", "[".repeat(100), "]".repeat(100))), Ok(Vec::new()));
    let by_aliases = (1..200).fold("a0: &a0 x\n".to_owned(), |mut text, i| {
        _ = writeln!(text, "a{i}: &a{i} [*a{}]", i - 1);
        text
    });
    for deep in ["[".repeat(200_000), "- ".repeat(200_000), "{a: ".repeat(200_000), by_aliases] {
        let complaint = load(&deep).unwrap_err();
        assert!(complaint.contains("nested more than 100 levels"), "{}: {complaint}", &deep[..8]);
    }

    let laughs = (1..30).fold("a0: &a0 ha\n".to_owned(), |mut text, i| {
        _ = writeln!(text, "a{i}: &a{i} [{}]", format!("*a{}, ", i - 1).repeat(9));
        text
    });
    let one_long_text = format!("a: &a {}\nb: [{}]", "x".repeat(1 << 16), "*a, ".repeat(2000));
    for bomb in [laughs, one_long_text] {
        assert!(load(bomb).unwrap_err().contains("aliases expand to more than 64 MiB"));
    }
}

#[test]
fn a_folder_gives_each_visible_manifest_once_in_order() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["b.YML", "a/z.json", "a/notes.txt", ".git/x.yaml", "a.yaml"] {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, "").unwrap();
    }
    #[cfg(unix)]
    std::os::unix::fs::symlink(folder.path(), folder.path().join("a/loop")).unwrap();
    let found = find(&[folder.path().to_owned(), folder.path().join("a.yaml")]).unwrap();
    assert_eq!(found, ["a/z.json", "a.yaml", "b.YML"].map(|name| folder.path().join(name)));
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn what_is_written_is_read_back(text in "yes|null|1e3|\\PC{0,8}|[ a:#,'\"\\\\\n\u{85}\u{2028}\u{feff}-]{0,6}") {
        let long = vec![&text; 40];
        let object = json!({"spec": {"a": text, "b": [{"id": text}], "c": [{"d": long, "e": [{"f": [text]}]}], "g": [], "h": {}}});
        let written = to_yaml(&object, &|_| Some(text.clone()));
        let source = Source::read(String::new(), written.as_bytes()).unwrap();
        let read: Vec<Value> = yaml::documents((0, &source.text)).map(|document| document.unwrap().0).collect();
        prop_assert_eq!(read, [object], "{}", written);
    }

    #[test]
    fn no_damage_causes_a_panic(cuts in prop::collection::vec((any::<prop::sample::Index>(), "[-\\[\\]{}&*!|>%:,?#<é \n]{0,3}"), 1..6)) {
        let mut text = CLEAN.to_owned();
        for (at, noise) in cuts {
            text.insert_str(text.floor_char_boundary(at.index(text.len())), &noise);
        }
        prop_assert!(load(&text).map_or_else(|complaint| !complaint.is_empty(), |found| found.len() <= 1));
    }
}
