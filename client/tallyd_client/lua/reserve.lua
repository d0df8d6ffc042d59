-- uses: account snapshot windows holds charge repeats decision writes
-- Holds units against every bound. `at` is set for a hold that the fallback allowed, at that time.
local account, missing = load_account(ask)
if missing then return reply(account, missing) end
local meter = find_meter(account.terms, ask.meter)
if not meter then return reply(account, 'unknown_meter') end
if meter.kind ~= 'sum' then return reply(account, 'invalid_request') end

local event = event_of(account, ask)
local expires = event.micros + ask.ttl * 1000000
event.micros = account.micros
local bounds = charge_for(account, meter, event, window_of(account.terms.window, account.terms.anchor, account.now))

local quantity, user = read_hold(account.holds and redis.call('HGET', HELD .. account.id, event.token))
local settled, _, reserved = read_consumed(account, event.token)
-- An id that was consumed has no reserved quantity, and is refused: its settle would not count.
if quantity or (settled and reserved ~= '-') then
  local is_same = (quantity or reserved) == ask.quantity and (user or ask.user) == ask.user
  return is_same and decide(account, ask.workspace, bounds) or reply(account, 'id_reused')
end
if account.enforce then
  if blocking_error(account, bounds) then return reply(account, blocking_error(account, bounds)) end
  local refusal = refusal_of(bounds, bounds[1].needed, ask.unsent)
  if refusal then return decide(account, ask.workspace, bounds, refusal) end
  if backlog_is_full(account.backlog, account.max_backlog) then return reply(account, 'unavailable') end
end
-- Nothing would come to end a hold whose id has been counted.
if settled or expires <= account.micros then return decide(account, ask.workspace, bounds) end

for _, bound in ipairs(bounds) do
  if not bound.lacks_user then bound.held = (bound.held or 0) + weighed(ask.quantity, bound.weight or 1) end
end
place_hold(account, event.token, hold_entry(account.terms, ask.workspace, ask.meter, ask.quantity, ask.user), expires)
return decide(account, ask.workspace, bounds)
