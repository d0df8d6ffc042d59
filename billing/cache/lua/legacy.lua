-- Taking over what 0.1.0 left in Redis. The client's `legacy.lua` has the gate's part.

-- The entry that the client of 0.1.0 made for this event, if it did. An outbox row that the daemon of 0.1.0
-- left has that client's token as it is.
local function take_legacy_entry(account, token)
  local workspace, meter, id = string.match(token, '^([^\n]*)\n([^\n]*)\n(.*)')
  local its_token = workspace and workspace .. '\n' .. id or token
  local entry = redis.call('HGET', FLIGHT .. account, its_token)
  if not entry then return end
  local _, its_meter, _, quantity, user = read_entry(entry)
  if meter and meter ~= its_meter then return end
  redis.call('HDEL', FLIGHT .. account, its_token)
  -- That client keeps no sum of a gauge, and what it remembers of an id lacks the meter.
  if user then redis.call('HDEL', GAUGE .. its_meter .. ':' .. account, GAUGE_SUM) end
  if meter and redis.call('EXISTS', SEEN .. its_token) == 1 then
    remember(token, redis.call('HGET', ACCOUNT .. account, 'born') or '0', quantity, user)
  end
  return entry
end

-- 0.1.0 listed an account's workspaces in one field.
local function adopt_legacy_workspaces(account)
  for workspace in string.gmatch(redis.call('HGET', ACCOUNT .. account, 'workspaces') or '', '[^\n]+') do
    redis.call('HSETNX', ACCOUNT .. account, 'w:' .. workspace, '0 0')
  end
end
