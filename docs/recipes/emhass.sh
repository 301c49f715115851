#!/bin/sh
# Has EMHASS plan within fairfeeder's prices and limits. Run it every minute:
#
#     sh emhass.sh ['"soc_init": 0.6']
#
# The argument is further keys for EMHASS. FAIRFEEDER_URL, FAIRFEEDER_TOKEN and CONNECTION_W, your
# connection's rating, must be set.
set -eu
emhass=${EMHASS_ADDRESS:-http://localhost:5000}
last=${LAST_PLAN:-$HOME/.fairfeeder-emhass.json}

post() {
  printf %s "$2" | curl -fsS -o /dev/null -H "Content-Type: application/json" -d @- "$emhass/action/$1"
}

# The token goes through a pipe, since any user can read a command's arguments.
plan=$(printf 'Authorization: Bearer %s' "$FAIRFEEDER_TOKEN" |
  curl -fsS -m 20 -H @- "$FAIRFEEDER_URL/v1/home/emhass?connection_w=$CONNECTION_W${FAIRFEEDER_QUERY:+&$FAIRFEEDER_QUERY}")

# The answer changes when an interval starts, and again if that interval is then amended.
[ "$plan" != "$(cat "$last" 2>/dev/null)" ] || exit 0
body="${plan%?}${1:+,$1}}"

# After a failure EMHASS would publish its old schedule, and its answer does not always tell.
if ! post naive-mpc-optim "$body" || ! curl -fsS "$emhass/api/v1/last-run" | grep -q '"status": *"ok"'; then
  echo "EMHASS found no schedule within the limits, so nothing was published." >&2
  exit 1
fi

# Without the body's time step and rounding, it would publish the next interval's set-point.
post publish-data "$body"
printf %s "$plan" >"$last"
