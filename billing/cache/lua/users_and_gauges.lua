-- Users and gauge values from Postgres, and what is wrong among those in Redis.
local LOADING_SECONDS = 10

local function users_slot(meter, start)
  return meter .. ':' .. whole(start)
end

function steps.users(account, version, meter, start, users)
  if was_erased_since(account, version) then return end
  add_users(account, users_slot(meter, start), start, now, unpack(users))
  redis.call('EXPIRE', LOADING .. users_slot(meter, start) .. ':' .. account, LOADING_SECONDS)
end

function steps.loaded(account, _, meter, start)
  redis.call('DEL', LOADING .. users_slot(meter, start) .. ':' .. account)
end

local function add_reading(account, meter, workspace, micros, value)
  local key = GAUGE .. meter .. ':' .. account
  local old = redis.call('HGET', key, workspace)
  if supersedes(micros, value, old) and owner_of(workspace) == account then
    replace_reading(key, workspace, old, whole(micros) .. ' ' .. whole(value), gauge_sum(key))
  end
end

function steps.gauges(account, _, readings)
  for _, reading in ipairs(readings) do add_reading(account, unpack(reading)) end
end

function steps.forget_users(account, _, meter, start, users)
  redis.call('SREM', USERS .. users_slot(meter, start) .. ':' .. account, unpack(users))
end

-- Each is [workspace, the wrong reading, the right one or false]. A newer one is left alone.
function steps.correct_gauges(account, _, meter, corrections)
  local key = GAUGE .. meter .. ':' .. account
  for _, correction in ipairs(corrections) do
    local workspace, wrong, right = unpack(correction)
    if redis.call('HGET', key, workspace) == wrong then
      replace_reading(key, workspace, wrong, right, gauge_sum(key))
    end
  end
end

function steps.end_holds(account, _, tokens)
  for _, token in ipairs(tokens) do remove_hold(account, token) end
end

-- The starts of the windows that take usage, and that of the one before them.
local function open_windows(terms)
  local starts, start, finish = {}, select(2, window_of(terms.window, terms.anchor, now)), nil
  repeat
    starts[#starts + 1] = start
    start, finish = window_of(terms.window, terms.anchor, start - 1)
  until finish <= now - BACKDATING
  return starts, start
end

-- The keys of the users and gauges that go with these terms, as a set.
local function member_keys(account, terms)
  local keys = {}
  for _, meter in ipairs(terms and all_meters(terms) or {}) do
    if meter.kind == 'latest' then
      keys[GAUGE .. meter.name .. ':' .. account] = true
    elseif meter.kind == 'unique_users' then
      local starts, closed = open_windows(terms)
      for _, start in ipairs({ closed, unpack(starts) }) do
        keys[USERS .. users_slot(meter.name, start) .. ':' .. account] = true
      end
    end
  end
  return keys
end

-- Asks for the users of a window whose set has fewer than Postgres. To `audit` is also to ask that
-- whatever Redis had before this snapshot be checked against Postgres.
local function refresh_users(account, version, terms, meter, used, audit)
  local starts, closed = open_windows(terms)
  -- Not left to expire, since Redis would stop to free a large set.
  redis.call('UNLINK', USERS .. users_slot(meter, closed) .. ':' .. account)
  for _, start in ipairs(starts) do
    local name = users_slot(meter, start) .. ':' .. account
    local size, in_postgres = redis.call('SCARD', USERS .. name), slot_value(used, users_slot(meter, start))
    local is_mine = size < in_postgres and redis.call('SET', LOADING .. name, 1, 'NX', 'EX', LOADING_SECONDS)
    if is_mine or (audit and in_postgres > 0) then defer('load_users', account, version, meter, start) end
    if audit and size > 0 then defer('audit_users', account, version, meter, start) end
    -- The client of 0.1.0 shortens its life to a day past the window's end.
    if size > 0 then keep_users(USERS .. name, start, now) end
  end
end
