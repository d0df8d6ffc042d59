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

-- That client sees packs as one grant, and not that usage in flight for a closed window takes from what
-- that window has carried on.
local function lower_legacy_grants(account, grants)
  local is_lowered = false
  grants = string.gsub(grants, '(|(%S+) %d+ %d* ([^;|]*);%S+ %d+ )(%d+)', function(head, meter, entries, added)
    local owed = 0
    for start in string.gmatch(entries, 'c(%d+):') do
      owed = owed + math.max(redis.call('HGET', FLIGHT .. account, meter .. ':' .. start) or 0, 0)
    end
    is_lowered = is_lowered or owed > 0
    return owed > 0 and head .. whole(math.max(added - owed, 0))
  end)
  if is_lowered then redis.call('HSET', ACCOUNT .. account, 'grants', grants) end
end

-- 0.1.0 listed an account's workspaces in one field.
local function adopt_legacy_workspaces(account)
  for workspace in string.gmatch(redis.call('HGET', ACCOUNT .. account, 'workspaces') or '', '[^\n]+') do
    redis.call('HSETNX', ACCOUNT .. account, 'w:' .. workspace, '0 0')
  end
end
