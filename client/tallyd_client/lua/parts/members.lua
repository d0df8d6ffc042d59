-- uses: numbers
-- A window's users, and a gauge's readings. Both merge with what is there, in any order.

-- The set outlasts the time in which its window takes usage.
local function keep_users(key, start, now)
  redis.call('EXPIRE', key, whole(start + 70 * DAY - now))
end

local function add_users(account_id, slot, start, now, ...)
  local key = USERS .. slot .. ':' .. account_id
  redis.call('SADD', key, ...)
  keep_users(key, start, now)
end

-- A gauge's hash has "microseconds value" for each workspace, and their sum under this field, as
-- "sum 0": the client of 0.1.0 adds up the second word of every field.
local GAUGE_SUM = '\n'

local function read_reading(reading)
  if not reading then return -math.huge, 0 end
  local micros, value = string.match(reading, '(%S+) (%S+)')
  return tonumber(micros), tonumber(value)
end

-- Of two readings the later wins; at the same microsecond, the higher.
local function supersedes(micros, value, reading)
  local old_micros, old_value = read_reading(reading)
  return micros > old_micros or (micros == old_micros and value > old_value)
end

local function gauge_sum(key, afresh)
  local kept = not afresh and redis.call('HGET', key, GAUGE_SUM)
  if kept then return (read_reading(kept)) end
  local sum = 0
  for _, reading in ipairs(redis.call('HVALS', key)) do sum = sum + string.match(reading, ' (%S+)') end
  return sum
end

-- A sum is kept only while a double has it exactly, since an error in it would stay.
local function keep_gauge_sum(key, sum)
  if sum and math.abs(sum) < 2 ^ 52 then
    redis.call('HSET', key, GAUGE_SUM, whole(sum) .. ' 0')
  else
    redis.call('HDEL', key, GAUGE_SUM)
  end
end

-- With no new reading, it removes the old one. `sum` is the gauge's before, if it is to be kept.
local function replace_reading(key, workspace, old, new, sum)
  if new then redis.call('HSET', key, workspace, new) else redis.call('HDEL', key, workspace) end
  local change = select(2, read_reading(new)) - select(2, read_reading(old))
  keep_gauge_sum(key, sum and math.abs(sum) < 2 ^ 52 and sum + change)
end
