-- uses: account snapshot holds charge counting repeats decision writes
-- Ends a hold, if it is still there, and counts the real amount whether or not it fits.
local account, missing = load_account(ask)
if missing and missing ~= 'unknown_workspace' then return reply(account, missing) end
if backlog_is_full(account.backlog, account.max_backlog) then
  -- One that was put off, and so has a time, must wait again: as plain usage it would leave its hold.
  return reply(account, ask.at == '' and 'unavailable' or 'backlog_full')
end

local event = event_of(account, ask)
local reserved, user = end_hold(account, event.token)
if missing then return reply(account, missing) end
local meter = find_meter(account.terms, ask.meter)
if not meter then return reply(account, 'unknown_meter') end
if meter.kind ~= 'sum' then return reply(account, 'invalid_request') end
if not reserved and event.user == '' then
  user = string.match(redis.call('GET', LAPSED .. event.token) or '', '^' .. (account.born or '0') .. ' (.*)')
end
event.may_repeat, event.reserved, event.user = '1', reserved or '-', user ~= '' and user or event.user
local start, finish = window_for(account, event)
if not start then return reply(account, 'time_out_of_range') end

local bounds = charge_for(account, meter, event, start, finish)
local repeated, quantity = find_repeat(account, event, meter)
if repeated == 'taken' then return reply(account, 'unavailable') end
if repeated then return decide(account, ask.workspace, bounds, nil, quantity ~= event.quantity and 'id_reused') end

-- Put together here, since only the hold may know the user.
local function quoted(text)
  return text == '' and 'null' or cjson.encode(text)
end
event.json = '[[' .. table.concat({
  quoted(event.workspace), quoted(event.meter), event.quantity, quoted(event.id),
  event.is_dated and event.at or 'null', quoted(event.user), quoted(event.metadata),
}, ',') .. ']]'
count_event(account, event, bounds)
return decide(account, ask.workspace, bounds)
