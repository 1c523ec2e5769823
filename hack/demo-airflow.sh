#!/usr/bin/env bash
# The operator at work on the test bed's Airflow. Every status code shown is Airflow's own, and a wrong one fails the demo.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=hack/narration.sh
source hack/narration.sh

http() { curl --silent --show-error --noproxy '*' --header 'Content-Type: application/json' "${@:2}" "$AIRFLOW_URL$1"; }
sign_in() { http /auth/token --fail --data "{\"username\": \"$1\", \"password\": \"$2\"}" | field access_token; }
admin() { http "$@" --fail --header "Authorization: Bearer $admin_token" >/dev/null; }

# Writes a DAG with these arguments. The test bed has no DAG processor, so nothing is parsed until `parse`.
write_dag() { printf 'from airflow.sdk import DAG\ndag = DAG("%s", %s)\n' "$1" "$2" >"$AIRFLOW_HOME/dags/$1.py"; }
parse() { airflow dags reserialize >"$TESTBED/parse.log" 2>&1 || { cat "$TESTBED/parse.log" && exit 1; }; }

# Airflow's status code when a user views or runs a DAG.
try() {
  local options=(--output /dev/null --write-out '%{http_code}' --header "Authorization: Bearer $(<"$TESTBED/$1.token")")
  case $2 in
    views) http "/api/v2/dags/$3" "${options[@]}" ;;
    runs) http "/api/v2/dags/$3/dagRuns" "${options[@]}" --data '{"logical_date": null}' ;;
  esac
}

gets() { [[ $(try "$1" "$2" "$3") == "$4" ]]; }
expect() { wait_for gets "$@" && printf '   %-12s %-5s %-17s Airflow answers %s\n' "$@"; }
policy_has() { [[ -n $(kubectl get wfpolicy daily "${namespace[@]}" --output "jsonpath={$1}") ]]; }
from_secret() { kubectl get secret payments-bot "${namespace[@]}" --output "go-template={{.data.$1 | base64decode}}"; }

say 'Airflow starts with three users who may do nothing, and three DAGs. One has the tag payments'
admin_token=$(sign_in "$AIRFLOW_USERNAME" "$AIRFLOW_PASSWORD")
for name in alice bob carol; do
  admin /auth/fab/v1/users --data "{\"username\": \"$name\", \"email\": \"$name@example.com\", \"password\": \"demo\",
    \"first_name\": \"$name\", \"last_name\": \"Demo\", \"roles\": [{\"name\": \"Public\"}]}"
  sign_in "$name" demo >"$TESTBED/$name.token"
done
write_dag payments_settle 'tags=["payments"]'
write_dag payments_failover ''
write_dag hr_salaries ''
parse
expect alice views payments_settle 403

say 'Check the examples, without a cluster'
show "$FLOWGRANT" validate -f examples/airflow
show "$FLOWGRANT" can-i run payments_settle --with tag=payments --as carol@example.com -f examples/airflow

say 'Apply them, point the Engine at this Airflow, and start the operator'
kubectl create namespace flowgrant-system >/dev/null
kubectl create secret generic airflow --namespace flowgrant-system \
  --from-literal "username=$AIRFLOW_USERNAME" --from-literal "password=$AIRFLOW_PASSWORD" >/dev/null
show kubectl apply -f examples/airflow
# The test bed's Airflow caches no rights.
connection="{\"url\": \"$AIRFLOW_URL\", \"permissionCache\": \"0s\"}"
kubectl patch wfengine airflow --type merge --patch "{\"spec\": {\"airflow\": $connection, \"interval\": \"3s\"}}" >/dev/null
start_operator
show kubectl get wfpolicy "${namespace[@]}"
sign_in "$(from_secret username)" "$(from_secret password)" >"$TESTBED/payments-bot.token"
expect alice runs payments_settle 200
expect payments-bot runs payments_settle 200
expect bob views payments_settle 200
expect bob runs payments_settle 403
expect alice views hr_salaries 403

say 'A new DAG with the tag is granted at the next scan, with no edit in Git'
write_dag payments_refunds 'tags=["payments"]'
parse
expect alice runs payments_refunds 200

say 'Someone lets everyone run a DAG by hand. That is undone, and stays on record'
pair() { printf '{"action": {"name": "%s"}, "resource": {"name": "%s:payments_settle"}}' "$1" "$2"; }
admin '/auth/fab/v1/roles/Public?update_mask=actions' --request PATCH \
  --data "{\"name\": \"Public\", \"actions\": [$(pair can_edit DAG), $(pair can_create 'DAG Run')]}"
wait_for policy_has .status.drift.lastCorrected
show kubectl get wfpolicy daily "${namespace[@]}" --output 'jsonpath={.status.drift.lastCorrected}{"\n"}'
expect bob runs payments_settle 403

say 'Bob joins on-call for fifteen seconds'
join_on_call bob@example.com 15
expect bob runs payments_settle 200
echo "   ... by $expiry, with no edit:"
expect bob runs payments_settle 403

say 'Deleting the policy revokes'
show kubectl delete wfpolicy daily "${namespace[@]}"
expect alice runs payments_settle 403
expect bob views payments_settle 403

show_audit
