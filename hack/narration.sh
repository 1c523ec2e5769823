# shellcheck shell=bash
# What the demos share. Both examples have the namespace payments, with a Role called on-call.

cargo build --locked --quiet

log=$TESTBED/operator.log
audit=$TESTBED/audit.jsonl
namespace=(--namespace payments)

say() { printf '\n== %s\n' "$*"; }
# Prints a command as one would type it, and runs it.
show() {
  local word line='$'
  for word in "${@/#$FLOWGRANT/flowgrant}"; do
    [[ $word == *[[:space:]\{]* ]] && line+=" '$word'" || line+=" $word"
  done
  echo "$line" && "$@"
}

field() { python3 -c 'import json, sys; print(json.load(sys.stdin)[sys.argv[1]])' "$1"; }

wait_for() {
  local deadline=$((SECONDS + 90))
  until "$@"; do
    ((SECONDS < deadline)) || { echo "gave up waiting for: $*" && cat "$log" && exit 1; } >&2
    sleep 0.5
  done
}

# Returns once every resource is Ready.
start_operator() {
  "$FLOWGRANT" run --namespace flowgrant-system >"$audit" 2>"$log" &
  operator=$!
  trap 'kill "$operator"' EXIT
  kubectl wait wfrole,wfpolicy,wfgrant --all "${namespace[@]}" --for condition=Ready --timeout 90s >/dev/null
}

in_seconds() { python3 -c 'import sys, time; print(time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + int(sys.argv[1]))))' "$1"; }

# Adds a user to on-call for some seconds, and sets $expiry.
join_on_call() {
  local subject
  expiry=$(in_seconds "$2")
  subject="{\"kind\": \"User\", \"name\": \"$1\", \"expiresAt\": \"$expiry\"}"
  show kubectl patch wfrole on-call "${namespace[@]}" --type json --patch "[{\"op\": \"add\", \"path\": \"/spec/subjects/-\", \"value\": $subject}]"
}

show_audit() {
  say "Each of the $(wc -l <"$audit") writes has an audit line. The last:"
  tail -n 1 "$audit"
}
