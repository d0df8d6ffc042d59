-- The figures of caps. An account can have one for each of its users, so each slot keeps a version
-- of its own, and is right after every step: acknowledging an event leaves its total as it is.
local function change_cap(account, slot, change)
  local key = CAPS .. account
  local version, total, in_flight = change(read_cap(redis.call('HGET', key, slot)))
  if version then redis.call('HSET', key, slot, cap_record(version, total, in_flight)) end
end

local function newer(a, b)
  return tonumber(a) > tonumber(b) and a or b
end

local function ack_cap(account, version, slot, units)
  change_cap(account, slot, function(its_version, total, in_flight)
    return newer(version, its_version), total, in_flight - units
  end)
end

local function add_cap_in_flight(account, slot, units)
  change_cap(account, slot, function(version, total, in_flight)
    return version, total + units, in_flight + units
  end)
end

-- Each is [slot, what Postgres has].
function steps.caps(account, version, figures)
  if was_erased_since(account, version) then return end
  for _, figure in ipairs(figures) do
    change_cap(account, figure[1], function(its_version, _, in_flight)
      if tonumber(its_version) <= tonumber(version) then return version, figure[2] + in_flight, in_flight end
    end)
  end
end

-- Drops the slots of periods that take no more usage. After an audit of this version, a slot that
-- it did not reach has nothing in Postgres.
function steps.prune_caps(account, version, cursor)
  scan(CAPS .. account, cursor, function(slot, record)
    local start, per = string.match(slot, '^[^:]+:([^:]+):(%a+)')
    local its_version, _, in_flight = read_cap(record)
    local closes = start + (PERIODS[per] and PERIODS[per] + SHORT_BACKDATING or 31 * DAY + BACKDATING)
    if closes > now and tonumber(its_version) >= tonumber(version) then return end
    if in_flight == 0 then
      redis.call('HDEL', CAPS .. account, slot)
    else
      redis.call('HSET', CAPS .. account, slot, cap_record(its_version, in_flight, in_flight))
    end
  end, 'prune_caps', account, version)
end

-- Once a day, or for an audit.
local function keep_caps(account, version, audit)
  local today = whole(floor(now / DAY))
  if redis.call('EXISTS', CAPS .. account) == 0 then return end
  if audit or redis.call('HGET', ACCOUNT .. account, 'pruned') ~= today then
    redis.call('HSET', ACCOUNT .. account, 'pruned', today)
    steps.prune_caps(account, audit and version or '0', '0')
  end
end

-- Each is [field, what follows the version]. The field '' has the version of the last audit, which
-- has dropped the marks of removed settings, so that nothing older may be written.
function steps.cap_settings(account, version, settings)
  local key = CAP_SETTINGS .. account
  if was_erased_since(account, version) or tonumber(redis.call('HGET', key, '') or 0) > tonumber(version) then return end
  for _, setting in ipairs(settings) do
    local its_version = string.match(redis.call('HGET', key, setting[1]) or '0', '%d+')
    if tonumber(its_version) <= tonumber(version) then redis.call('HSET', key, setting[1], version .. setting[2]) end
  end
end

-- Drops the settings that the audit of this version did not name.
function steps.prune_cap_settings(account, version, cursor)
  local key = CAP_SETTINGS .. account
  if redis.call('EXISTS', key) == 0 then return end
  redis.call('HSET', key, '', newer(version, redis.call('HGET', key, '') or '0'))
  scan(key, cursor, function(field, record)
    if tonumber(string.match(record, '%d+')) < tonumber(version) then redis.call('HDEL', key, field) end
  end, 'prune_cap_settings', account, version)
end
