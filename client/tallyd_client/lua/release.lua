-- uses: account snapshot windows holds quota bounds charge decision
-- Ends a hold, if it is still there, and counts nothing.
local account, missing = load_account(ask)
if missing and missing ~= 'unknown_workspace' then return reply(account, missing) end
local event = event_of(account, ask)
event.user = select(2, end_hold(account, event.token)) or ''
if missing then return reply(account, missing) end
local meter = find_meter(account.terms, ask.meter)
if not meter then return reply(account, 'unknown_meter') end
local quota = quota_of(account, meter, window_of(account.terms.window, account.terms.anchor, account.now))
return decide(account, ask.workspace, bounds_of(account, quota, event))
