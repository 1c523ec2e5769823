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
kubectl patch wfengine keep --type merge --patch "{\"spec\": {\"keep\": {\"url\": \"$KEEP_URL\"}, \"interval\": \"3s\"}}" >/dev/null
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

say 'Bob joins on-call for ten seconds'
join_on_call bob@example.com 10
expect bob 200
echo "   ... at $expiry, with no edit:"
expect bob 403

say 'Deleting the policy revokes. An empty list would open the workflow, so it gets [admin]'
show kubectl delete wfpolicy restarts "${namespace[@]}"
show_list
expect alice 403
expect bob 403

show_audit
