-- uses: numbers snapshot shares legacy
-- Reserved units. They belong to no window, and weigh on every period that has not closed.
--   HOLDS   each hold's token, scored by the microsecond at which it expires
--   HELD    under a token, "quantity;holder=units...\nuser"; under a holder, the sum of its units
-- A holder is a meter, or "meter:each:digest". The daemon works out a hold's holders again whenever
-- the account's terms are replaced, so that they follow the catalog's costs and caps. The account's
-- field `holds` is a time before which none expires, so an account without holds costs a request nothing.
local EXPIRIES_PER_CALL = 50
-- In real time, for an account that asks nothing more. The longest hold lasts a day.
local HOLDS_SECONDS = '90000'

-- A hold's quantity and user, or nothing.
local function read_hold(entry)
  return string.match(entry or '', '^(%d+)[^\n]*\n(.*)')
end

-- A hold's entry in HELD. It has yet to be settled, so it goes by the newest costs.
local function hold_entry(terms, workspace, meter, quantity, user)
  local entry, listed = quantity .. ';' .. meter .. '=' .. quantity, { [meter] = true }
  for _, share in ipairs(shares_of(terms, meter, 2 ^ 53, 0, 0, workspace, digest(user))) do
    local holder = share.holder or share.name
    if not (share.lacks_user or listed[holder]) then
      entry, listed[holder] = entry .. ';' .. holder .. '=' .. whole(weighed(quantity, share.weight)), true
    end
  end
  return entry .. '\n' .. user
end

local function add_held(key, entry, sign)
  for holder, units in string.gmatch(string.match(entry, '^[^\n]*'), ';([^=]+)=(%d+)') do
    if units ~= '0' and redis.call('HINCRBY', key, holder, sign .. units) == 0 then
      redis.call('HDEL', key, holder)
    end
  end
end

local function place_hold(account, token, entry, expires)
  local held, holds = HELD .. account.id, HOLDS .. account.id
  redis.call('HSET', held, token, entry)
  redis.call('ZADD', holds, whole(expires), token)
  add_held(held, entry, '')
  redis.call('EXPIRE', held, HOLDS_SECONDS)
  redis.call('EXPIRE', holds, HOLDS_SECONDS)
  if not account.holds or expires < account.holds then
    redis.call('HSET', ACCOUNT .. account.id, 'holds', whole(expires))
    -- The shortcut of 0.2.0's client knows nothing of holds.
    for _, meter in ipairs(all_meters(account.terms)) do drop_legacy_answers(account.id, meter.name) end
    account.holds = expires
  end
end

-- Returns the hold's quantity and user, if there was one.
local function remove_hold(account_id, token)
  local held = HELD .. account_id
  local entry = redis.call('HGET', held, token)
  redis.call('ZREM', HOLDS .. account_id, token)
  if not entry then return end
  redis.call('HDEL', held, token)
  add_held(held, entry, '-')
  return read_hold(entry)
end

-- `remove_hold`, for a settle or a release: the workspace may have left the account that has its hold.
local function end_hold(account, token)
  local quantity, user = remove_hold(account.id, token)
  local former_owner = not quantity and redis.call('GET', HOLD_OWNER .. token)
  if not former_owner then return quantity, user end
  redis.call('DEL', HOLD_OWNER .. token)
  return remove_hold(former_owner, token)
end

-- Ends the holds that have expired. False if there are more than one call should deal with.
local function expire_holds(account)
  local holds = HOLDS .. account.id
  local due = redis.call('ZRANGEBYSCORE', holds, '-inf', whole(account.micros), 'LIMIT', 0, EXPIRIES_PER_CALL)
  for _, token in ipairs(due) do
    local _, user = remove_hold(account.id, token)
    -- A late `settle` is still that user's.
    if user and user ~= '' then redis.call('SET', LAPSED .. token, (account.born or '0') .. ' ' .. user, 'EX', '3600') end
  end
  account.holds = tonumber(redis.call('ZRANGE', holds, 0, 0, 'WITHSCORES')[2])
  if account.holds then
    redis.call('HSET', ACCOUNT .. account.id, 'holds', whole(account.holds))
  else
    redis.call('HDEL', ACCOUNT .. account.id, 'holds')
    redis.call('UNLINK', HELD .. account.id)
  end
  return not account.holds or account.holds > account.micros
end
