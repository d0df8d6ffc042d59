"""Redis key names. Lua gets the same names from `scripts`. One that ends in ":" is a prefix."""

PREFIX = "tallyd:"

# Hash: the clock's offset, the switches, the stream's size in bytes, and `ready` once the cache is whole.
META = PREFIX + "meta"
# Hash: workspace -> "version account".
WORKSPACES = PREFIX + "workspaces"
# + account. Hash: the newest snapshot from Postgres; `lua/parts/snapshot.lua` has its form.
ACCOUNT = PREFIX + "account:"
# + account. Hashes: the sums of what is consumed and in no snapshot yet, and the events behind them.
FLIGHT = PREFIX + "flight:"
IN_FLIGHT = PREFIX + "inflight:"
# + meter:window:account. Set of users, and a mark that it is still being filled from Postgres.
USERS = PREFIX + "users:"
LOADING = PREFIX + "loading:"
# + meter:account. Hash: workspace -> "time value".
GAUGE = PREFIX + "gauge:"
# + workspace, meter and event id, with newlines between.
CONSUMED = PREFIX + "consumed:"
# + account. Hash: the figures of caps; `lua/parts/shares.lua` has its form.
CAPS = PREFIX + "caps:"
# + account. Hash: the limits that its users and workspaces were set to; the same file has its form.
CAP_SETTINGS = PREFIX + "cap-settings:"
# + account. A sorted set and a hash: reserved units; `lua/parts/holds.lua` has their forms.
HOLDS = PREFIX + "holds:"
HELD = PREFIX + "held:"
# + workspace, meter and id, with newlines between: the user of a hold that expired.
LAPSED = PREFIX + "lapsed:"
# + the same: the account that has the hold, if its workspace has left that account.
HOLD_OWNER = PREFIX + "hold-owner:"
# + bucket:workspace.
RATE = PREFIX + "rate:"
# Stream of usage on its way to Postgres.
USAGE = PREFIX + "usage"
# + workspace, newline, event id: like CONSUMED, as the client of 0.1.0 writes it.
SEEN = PREFIX + "seen:"
