#!/usr/bin/env bash
# The operator at work on the test bed. Every status code shown is Keep's own, and a wrong one fails the demo.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=hack/narration.sh
source hack/narration.sh

keep() { curl --silent --show-error --fail --noproxy '*' --header "X-API-KEY: $KEEP_API_KEY" "${@:2}" "$KEEP_URL$1"; }
keep_json() { keep "$1" --header 'Content-Type: application/json' --data "$2"; }

definition() {
  printf 'id: demo\nname: %s\ntriggers: [{type: manual}]\n' "$1"
  printf 'actions: [{name: say, provider: {type: console, with: {message: done}}}]\n'
}

# Keep's status code when a user signs in and runs the workflow.
run_as() {
  local token
  token=$(keep_json /signin "{\"username\": \"$1@example.com\", \"password\": \"demo\"}" | field accessToken)
  curl --silent --noproxy '*' --output /dev/null --write-out '%{http_code}' --header "Authorization: Bearer $token" \
    --header 'Content-Type: application/json' --data '{}' "$KEEP_URL/workflows/$workflow/run"
}

gets() { [[ $(run_as "$1") == "$2" ]]; }
expect() { wait_for gets "$1" "$2" && printf '   %-5s runs "Payments restart ledger": Keep answers %s\n' "$1" "$2"; }
policy_has() { [[ -n $(kubectl get wfpolicy restarts "${namespace[@]}" --output "jsonpath={$1}") ]]; }
show_list() { printf '   its list in Keep: %s\n' "$(keep "/workflows/$workflow" | field workflow_raw | sed -n '/permissions:/,$p' | xargs)"; }

say 'Keep starts with three users and two workflows that anyone may run'
for name in alice bob carol; do
  keep_json /auth/users "{\"username\": \"$name@example.com\", \"password\": \"demo\", \"role\": \"noc\"}" >/dev/null
done
definition 'Payments failover' | keep /workflows --form file=@- >/dev/null
workflow=$(definition 'Payments restart ledger' | keep /workflows --form file=@- | field workflow_id)
expect bob 200

say 'Check the examples, without a cluster'
show "$FLOWGRANT" validate -f examples/keep
show "$FLOWGRANT" can-i run 'Payments restart ledger' --as carol@example.com -f examples/keep

say 'Apply them, point the Engine at this Keep, and start the operator'
kubectl create namespace flowgrant-system >/dev/null
kubectl create secret generic keep --namespace flowgrant-system --from-literal "apiKey=$KEEP_API_KEY" >/dev/null
show kubectl apply -f examples/keep
kubectl patch wfengine keep --type merge --patch "{\"spec\": {\"keep\": {\"url\": \"$KEEP_URL\"}, \"pollInterval\": \"1s\"}}" >/dev/null
start_operator
show kubectl get wfpolicy "${namespace[@]}"
show_list
expect alice 200
expect carol 200
expect bob 403

say 'Someone removes the list by hand in Keep. In Observe mode that is only reported'
kubectl patch wfpolicy restarts "${namespace[@]}" --type merge --patch '{"spec": {"mode": "Observe"}}' >/dev/null
kubectl wait wfpolicy restarts "${namespace[@]}" --for 'jsonpath={.status.observedGeneration}=2' >/dev/null
open_by_hand() { definition 'Payments restart ledger' | keep "/workflows/$workflow" --request PUT --header 'Content-Type: application/yaml' --data-binary @- >/dev/null; }
open_by_hand
expect bob 200
wait_for policy_has .status.drift.items
show kubectl get wfpolicy restarts "${namespace[@]}"

say 'In Enforce mode, the default, the same edit is undone and stays on record'
kubectl patch wfpolicy restarts "${namespace[@]}" --type merge --patch '{"spec": {"mode": "Enforce"}}' >/dev/null
wait_for gets bob 403
kubectl wait wfpolicy restarts "${namespace[@]}" --for condition=Drifted=False >/dev/null
open_by_hand
wait_for policy_has .status.drift.lastCorrected
show kubectl get wfpolicy restarts "${namespace[@]}" --output 'jsonpath={.status.drift.lastCorrected}{"\n"}'
expect bob 403

say 'Bob joins on-call for six seconds'
join_on_call bob@example.com 6
expect bob 200
echo "   ... at $expiry, with no edit:"
expect bob 403

say 'Bob is made an admin for six seconds, starting in four, and then has his usual role again'
role_of() { keep /auth/users | python3 -c 'import json, sys; print(*(u["role"] for u in json.load(sys.stdin) if u["email"] == sys.argv[1]))' "$1@example.com"; }
expect_role() { wait_for gets "$1" "$3" && [[ $(role_of "$1") == "$2" ]] && printf '   %-5s has the role %s, and Keep answers %s\n' "$1" "$2" "$3"; }
kubectl create namespace platform >/dev/null
cat >"$TESTBED/incident-admin.yaml" <<EOF
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata: {name: incident-admin, namespace: platform}
spec:
  engineRef: {name: keep}
  temporary: true
  includes: [{kind: BuiltinRole, name: admin}]
  subjects: [{kind: User, name: bob@example.com, startsAt: "$(in_seconds 4)", expiresAt: "$(in_seconds 10)"}]
EOF
cat "$TESTBED/incident-admin.yaml"
kubectl apply -f "$TESTBED/incident-admin.yaml" >/dev/null
expect_role bob noc 403
expect_role bob admin 200
expect_role bob noc 403
has_expiry_event() { kubectl get events --namespace platform --field-selector reason=GrantExpired --output name | grep -q .; }
wait_for has_expiry_event
show kubectl get events --namespace platform --output 'custom-columns=REASON:.reason,MESSAGE:.message'

say 'The Engine lists the access that no resource names'
show kubectl get wfengine keep --output 'jsonpath={range .status.unmanaged.items[*]}{.name} {.access}{"\n"}{end}'

say 'Deleting the policy revokes. An empty list would open the workflow, so it gets [admin]'
show kubectl delete wfpolicy restarts "${namespace[@]}"
show_list
expect alice 403
expect bob 403

show_audit
