-- uses: shortcut account snapshot bands charge counting repeats decision writes

-- For `shortcut.lua`, with gaps for `enforce`, `now` and `used`, and without the account's id. It
-- is right until the window, the trial or the band ends.
local function cache_answer(account, charge, answer)
  local least, below = band_span(charge.used, charge.limit, charge.meter.grace)
  if not least then return end
  local from = math.max(charge.start, account.terms_from or -math.huge)
  local before = math.min(charge.finish, not account.terms_from and account.terms.trial_ends or math.huge)
  answer = string.gsub(string.sub(answer, 1, -#account.id - 1),
    '^|%d|%d+|([^|]*|[^|]*|[^|]*)|[^|]*', '|%%s|%%d|%1|%%d')
  local _, fingerprint = read_inputs(account.id)
  redis.call('HSET', ACCOUNT .. account.id, 'cached:' .. charge.meter.name, fingerprint .. table.concat(
    { whole(from), whole(before), whole(least), whole(below), charge.slot, answer }, ' '))
end

local account, missing = load_account(ask)
if missing then return reply(account, missing) end
local meter = find_meter(account.terms, ask.meter)
if not meter then return reply(account, 'unknown_meter') end
if meter.kind == 'unique_users' and ask.user == '' then return reply(account, 'user_required') end

local event = event_of(account, ask)
local start, finish = window_for(account, event)
if not start then return reply(account, 'time_out_of_range') end

local bounds, repeated = charge_for(account, meter, event, start, finish), find_repeat(account, event, meter)
if repeated == 'different' then return reply(account, 'id_reused') end
if repeated == 'same' then return decide(account, ask.workspace, bounds) end
-- The hold's settle would be taken for a repeat of this, and not count.
if account.holds and redis.call('HEXISTS', HELD .. account.id, event.token) == 1 then
  return reply(account, 'id_reused')
end
if account.enforce then
  if blocking_error(account, bounds) then return reply(account, blocking_error(account, bounds)) end
  local refusal = refusal_of(bounds, bounds[1].needed, ask.unsent)
  if refusal then return decide(account, ask.workspace, bounds, refusal) end
end
if repeated == 'taken' or backlog_is_full(account.backlog, account.max_backlog) then
  return reply(account, 'unavailable')
end

count_event(account, event, bounds)
local answer = decide(account, ask.workspace, bounds)
-- Holds, caps, costs, unspent packs and carried units are judged by figures that the shortcut does not read.
if meter.kind == 'sum' and account.born
  and not (event.is_dated or account.no_access or account.holds or bounds.shares or bounds[1].pack_units) then
  cache_answer(account, bounds[1], answer)
end
return answer
