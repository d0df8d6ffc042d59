-- uses: numbers
-- What a unit of a sum counts towards besides its own quota: the meters that it costs, and caps.
local PERIODS = { hour = 3600, day = DAY, week = 7 * DAY }
local A_MONDAY = 4 * DAY
-- Such a period takes backdated usage for this long after it has closed.
local SHORT_BACKDATING = 7 * DAY

-- Stands for a workspace or a user in a slot, whatever characters its name has.
local function digest(name)
  return name == '' and '' or string.sub(redis.sha1hex(name), 1, 16)
end

-- A unit's weight can take it past what a double has exactly. The daemon cuts it off here too.
local function weighed(quantity, weight)
  return math.max(1 - 2 ^ 53, math.min(quantity * weight, 2 ^ 53 - 1))
end

local function has_shares(terms, name)
  local prefix = ';' .. name .. ' '
  return string.find(terms.costs, prefix, 1, true) or string.find(terms.caps, prefix, 1, true)
end

-- Each share has the `name` of its meter, a `weight` and a `slot`. A cap's slot ends in its `scope`, which
-- is "per:each:digest". `user` is a digest. Without one, a cap for each user `lacks_user`.
local function shares_of(terms, name, micros, start, finish, workspace, user)
  local shares, weights, at = {}, { [name] = 1 }, floor(micros / 1000000)
  for meter, paid_in, weight, since, before in string.gmatch(terms.costs, ';(%S+) (%S+) (%d+) (%d+) (%d+)') do
    if meter == name and micros >= since + 0 and micros < before + 0 then
      weights[paid_in] = weight + 0
      shares[#shares + 1] = { name = paid_in, weight = weight + 0, slot = paid_in .. ':' .. whole(start) }
    end
  end
  for meter, per, each, limit, mark, most in string.gmatch(terms.caps, ';(%S+) (%a+) (%a+) (%d*)(~?)(%d*)') do
    if weights[meter] then
      local length = PERIODS[per]
      local from = length and at - (at - A_MONDAY) % length or start
      local who = each == 'user' and user or each == 'workspace' and digest(workspace) or ''
      local scope = per .. ':' .. each .. ':' .. who
      shares[#shares + 1] = {
        name = meter, weight = weights[meter], slot = meter .. ':' .. whole(from) .. ':' .. scope,
        scope = scope, holder = who == '' and meter or meter .. ':' .. each .. ':' .. who,
        start = from, finish = length and from + length or finish, is_short = length,
        limit = tonumber(limit), lacks_user = each == 'user' and who == '',
        is_adjustable = mark ~= '', plan_limit = tonumber(most), who = who,
      }
    end
  end
  return shares
end

-- CAPS has "version total in-flight" under each cap's slot. The version is the newest snapshot's
-- that has reached the slot.
local function read_cap(record)
  if not record then return '0', 0, 0 end
  local version, total, in_flight = string.match(record, '(%S+) (%S+) (%S+)')
  return version, total + 0, in_flight + 0
end

local function cap_record(version, total, in_flight)
  return version .. ' ' .. whole(total) .. ' ' .. whole(in_flight)
end

-- CAP_SETTINGS has "version limit" under "meter:scope", with " ops" after it if it may be above the
-- plan's figure. One that was removed has only its version.
local function own_limit(account_id, share)
  local record = redis.call('HGET', CAP_SETTINGS .. account_id, share.name .. ':' .. share.scope)
  local limit, by_ops = string.match(record or '', ' (%d+)(.*)')
  return limit and math.min(limit + 0, by_ops == '' and share.plan_limit or math.huge)
end

-- What follows a sum's entry in flight: a newline, the user's digest, and ";slot=units" for each share.
local function shares_entry(shares, quantity, user)
  local text = '\n' .. user
  for _, share in ipairs(shares) do
    if not share.lacks_user then text = text .. ';' .. share.slot .. '=' .. whole(weighed(quantity, share.weight)) end
  end
  return text
end
