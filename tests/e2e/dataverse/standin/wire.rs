//! HTTP: tokens, the quota, batches, and the way from a request to its handler.

use std::collections::BTreeMap;

use axum::extract::Query;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::seed::{CLIENT_ID, CLIENT_SECRET, FEDERATED_TOKEN, OPERATOR, ROOT, TOKEN};
use super::store::Environment;

const BASE: &str = "/api/data/v9.2/";
const MAX_URL_LENGTH: usize = 32 * 1024;

/// A status and a code.
pub struct Fault(pub u16, pub &'static str);
pub const BAD_QUERY: Fault = Fault(400, "0x80060888");
pub const NOT_FOUND: Fault = Fault(404, "0x80040217");
pub const DUPLICATE: Fault = Fault(412, "0x80040237");

/// A body, or null for a 204.
pub type Answer = Result<Value, Fault>;

pub fn require(holds: bool, fault: Fault) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(fault) }
}

pub struct Call<'a> {
    /// The API's absolute URL, as the caller knows it.
    pub base: &'a str,
    pub uri: &'a Uri,
    pub options: BTreeMap<String, String>,
    pub headers: &'a HeaderMap,
    pub body: Value,
}

impl Call<'_> {
    pub fn option(&self, name: &str) -> Result<&str, Fault> {
        self.options.get(name).map(String::as_str).ok_or(BAD_QUERY)
    }

    pub fn header(&self, name: &str) -> &str {
        header(self.headers, name)
    }
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

/// `roles(id)` as its two parts. Without brackets the second is empty.
pub fn keyed(segment: &str) -> (&str, &str) {
    segment.strip_suffix(')').and_then(|rest| rest.split_once('(')).unwrap_or((segment, ""))
}

fn options(uri: &Uri) -> BTreeMap<String, String> {
    Query::try_from_uri(uri).map(|Query(options)| options).unwrap_or_default()
}

fn rendered(answer: Answer) -> (StatusCode, String) {
    match answer {
        Ok(Value::Null) => (StatusCode::NO_CONTENT, String::new()),
        Ok(body) => (StatusCode::OK, body.to_string()),
        Err(Fault(status, code)) => {
            let error = json!({"error": {"code": code, "message": "Refused. The message is the server's own."}});
            (StatusCode::from_u16(status).unwrap(), error.to_string())
        }
    }
}

pub fn serve(env: &mut Environment, head: &Parts, body: &str) -> Response {
    let origin = format!("http://{}", header(&head.headers, "host"));
    if head.uri.path() == "/token" {
        return token(&origin, body);
    }
    if header(&head.headers, "authorization") != format!("Bearer {TOKEN}") {
        return StatusCode::UNAUTHORIZED.into_response();
    }
    if head.uri.to_string().len() > MAX_URL_LENGTH {
        return StatusCode::URI_TOO_LONG.into_response();
    }
    env.served += 1;
    if env.quirks.quota.is_some_and(|quota| env.served > quota) {
        (env.served, env.throttled) = (0, env.throttled + 1);
        let (status, body) = rendered(Err(Fault(429, "0x80072322")));
        return (status, [("retry-after", "1")], body).into_response();
    }
    let base = format!("{origin}{BASE}");
    if head.uri.path() == format!("{BASE}$batch") {
        return batch(env, &base, &head.headers, body);
    }
    let (status, body) = rendered(route(env, &base, head.method.as_str(), &head.uri, &head.headers, body));
    (status, [("content-type", "application/json")], body).into_response()
}

fn token(origin: &str, body: &str) -> Response {
    let form = options(&format!("/?{body}").parse().unwrap_or_default());
    let is = |field: &str, value: &str| form.get(field).is_some_and(|given| given == value);
    let federated = is("client_assertion", FEDERATED_TOKEN)
        && is("client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer");
    let error = if !is("grant_type", "client_credentials") || !is("scope", &format!("{origin}/.default")) {
        "invalid_scope"
    } else if !is("client_id", CLIENT_ID) || !(is("client_secret", CLIENT_SECRET) || federated) {
        "invalid_client"
    } else {
        return axum::Json(json!({"token_type": "Bearer", "expires_in": 3599, "access_token": TOKEN})).into_response();
    };
    (StatusCode::BAD_REQUEST, axum::Json(json!({"error": error, "error_description": body}))).into_response()
}

/// As in Dataverse, a batch with the wrong boundary or line ends succeeds, and runs nothing.
fn batch(env: &mut Environment, base: &str, headers: &HeaderMap, body: &str) -> Response {
    let boundary = header(headers, "content-type").strip_prefix("multipart/mixed; boundary=").unwrap_or("none");
    let (mut status, mut replies) = (StatusCode::OK, Vec::new());
    for part in body.split(&format!("--{boundary}")).skip(1).take(1000) {
        let Some((outer, message)) = part.split_once("\r\n\r\n") else { continue };
        assert!(
            outer.contains("Content-Type: application/http") && outer.contains("Content-Transfer-Encoding: binary")
        );
        let (head, body) = message.split_once("\r\n\r\n").unwrap();
        let mut lines = head.split("\r\n");
        let [method, url, "HTTP/1.1"] = lines.next().unwrap().split(' ').collect::<Vec<_>>()[..] else {
            panic!("{head}")
        };
        assert!(url.starts_with(base), "{url}");
        let field = |(name, value): (&str, &str)| (name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        let inner: HeaderMap = lines.filter_map(|line| line.split_once(": ")).map(field).collect();
        let (own, body) = rendered(route(env, base, method, &url.parse().unwrap(), &inner, body.trim()));
        replies.push(format!(
            "--batchresponse_1\r\nContent-Type: application/http\r\nContent-Transfer-Encoding: binary\r\n\r\n\
             HTTP/1.1 {own}\r\nOData-Version: 4.0\r\n\r\n{body}\r\n"
        ));
        if !own.is_success() && header(headers, "prefer") != "odata.continue-on-error" {
            status = own;
            break;
        }
    }
    let content_type = [("content-type", "multipart/mixed; boundary=batchresponse_1")];
    (status, content_type, format!("{}--batchresponse_1--\r\n", replies.concat())).into_response()
}

fn route(env: &mut Environment, base: &str, method: &str, uri: &Uri, headers: &HeaderMap, body: &str) -> Answer {
    env.operations += 1;
    require(header(headers, "odata-version") == "4.0", BAD_QUERY)?;
    require(body.is_empty() || header(headers, "content-type") == "application/json", Fault(415, ""))?;
    let call = Call { base, uri, options: options(uri), headers, body: serde_json::from_str(body).unwrap_or_default() };
    let path: Vec<(&str, &str)> = uri.path().strip_prefix(BASE).ok_or(Fault(404, ""))?.split('/').map(keyed).collect();
    if let Some(("systemusers", key)) = path.first()
        && let Some(object) = key.strip_prefix("azureactivedirectoryobjectid=")
    {
        // Even a GET adds a user who is addressed in this way.
        return Ok(json!({"systemuserid": env.add_user_row(json!({"azureactivedirectoryobjectid": object}))}));
    }
    if let Some((set, id)) = path.first().filter(|(_, id)| !id.is_empty() && !id.contains('=')) {
        env.row(set, id).ok_or(NOT_FOUND)?;
    }
    match (method, &path[..]) {
        ("GET", [("WhoAmI", "")]) => Ok(json!({"UserId": OPERATOR, "BusinessUnitId": ROOT})),
        ("GET", [("RetrieveRolePrivilegesRole", "RoleId=@r")]) => env.role_privileges(call.option("@r")?),
        ("GET", [("RetrieveSharedPrincipalsAndAccess", "Target=@t")]) => env.shared_with(call.option("@t")?),
        ("GET", [(set, "")]) => env.list(set, &call),
        ("GET", [("systemusers", id), (function, parameter)]) if !parameter.is_empty() => env.ask(id, function, &call),
        ("GET", [(_, id), (relation, "")]) => env.list_related(relation, id, &call),
        ("POST", [(action @ ("GrantAccess" | "ModifyAccess" | "RevokeAccess"), "")]) => {
            env.change_share(action, &call.body)
        }
        ("POST", [("roles", id), (action, "")]) => env.change_privileges(id, action, &call.body),
        ("POST", [(_, id), (relation, ""), ("$ref", "")]) => env.associate(id, relation, &call),
        ("DELETE", [(_, id), (relation, other), ("$ref", "")]) => env.disassociate(id, relation, other),
        ("POST", [(set, "")]) => env.create(set, &call.body),
        ("PATCH", [(set, id)]) if call.header("if-match") == "*" => env.patch(set, id, &call.body),
        ("DELETE", [(set, id)]) => env.delete(set, id),
        _ => Err(BAD_QUERY),
    }
}
