-- Appending to the usage stream, and the writes of a consumed event. `flight.lua` has the forms.
local function backlog_is_full(backlog, most)
  return most and most ~= '' and (backlog or 0) + 0 >= most + 0
end

-- An event without a time takes `received`. Any further arguments are further fields of the entry.
local function append(events, weight, received, ...)
  redis.call('XADD', USAGE, '*', 'events', events, 'received', received, ...)
  redis.call('HINCRBY', META, 'backlog', weight)
end

local function remember(token, born, quantity, user, reserved)
  local who = user and (user == '' and '-' or redis.sha1hex(user)) or ''
  if reserved then who = who .. ' ' .. reserved end
  redis.call('SET', CONSUMED .. token, born .. ' ' .. quantity .. ' ' .. who, 'EX', '3600')
end

-- What follows a sum's entry in flight if it has no shares. A cap that comes later needs the user's digest.
local function user_entry(user)
  return user == '' and '' or '\n' .. string.sub(redis.sha1hex(user), 1, 16)
end

-- False, with nothing written, if the event is in flight already. `in_flight` is a sum's new total.
local function write_event(event, account_id, born, token, received, entry, slot, in_flight)
  local entries, field = IN_FLIGHT .. account_id, token
  if not born then entries, field = FLIGHT .. account_id, event.workspace .. '\n' .. event.id end
  -- The first write: if Redis is out of memory it fails here, with nothing half done.
  if redis.call('HSETNX', entries, field, entry) == 0 then return false end
  append(event.json, #event.json, received, 'account', account_id)
  if in_flight then redis.call('HSET', FLIGHT .. account_id, slot, in_flight) end
  if event.may_repeat == '1' then remember(token, born or '0', event.quantity, event.user, event.reserved) end
  return true
end
