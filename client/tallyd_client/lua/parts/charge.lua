-- uses: numbers windows quota bounds members
-- What an event would add to a meter.

-- The request, as the event that it is about.
local function event_of(account, ask)
  ask.is_dated, ask.micros = (ask.at or '') ~= '', tonumber(ask.at or '') or account.micros
  ask.token = ask.id and ask.workspace .. '\n' .. ask.meter .. '\n' .. ask.id
  return ask
end

-- The event's window. Nothing if the gate has no figure to judge that time by, or it is not this account's time.
local function window_for(account, event)
  local terms, now, at = account.terms, account.now, floor(event.micros / 1000000)
  local start, finish = window_of(terms.window, terms.anchor, at)
  if event.is_dated then
    if at > now + 3600 or finish <= math.max(now - BACKDATING, terms.created or 0) then return end
    for fresh_start in string.gmatch(terms.fresh_starts, '%d+') do
      if event.micros < fresh_start + 0 and fresh_start + 0 < finish * 1000000 then return end
    end
    local owned = redis.call('HGET', ACCOUNT .. account.id, 'w:' .. event.workspace)
    if owned and event.micros < tonumber(string.match(owned, ' (.*)')) then return end
  end
  return start, finish
end

-- The event's bounds. The first has `added`, by how much the event moves the figure, and `needed`,
-- the room for it.
local function charge_for(account, meter, event, start, finish)
  if meter.kind == 'latest' and event.is_dated then
    start, finish = window_of(account.terms.window, account.terms.anchor, account.now)
  end
  local charge = quota_of(account, meter, start, finish, event.is_dated and event.micros)
  if meter.kind == 'sum' then
    charge.added = event.quantity + 0
  elseif meter.kind == 'unique_users' then
    local users = charge.slot .. ':' .. account.id
    charge.added = 1 - redis.call('SISMEMBER', USERS .. users, event.user)
    charge.is_loading = charge.added == 1 and charge.cap and redis.call('EXISTS', LOADING .. users) == 1
  else
    charge.reading = redis.call('HGET', GAUGE .. meter.name .. ':' .. account.id, event.workspace)
    local micros, value = read_reading(charge.reading)
    -- A reading without a time is the newest, also after one that was dated ahead.
    if not event.is_dated then event.micros = math.max(event.micros, micros + 1) end
    charge.is_newest = supersedes(event.micros, event.quantity + 0, charge.reading)
    -- One that is not the newest must fit all the same, or its date would be a way past the cap.
    charge.needed = event.quantity - value
    charge.added = charge.is_newest and charge.needed or 0
  end
  charge.needed = charge.needed or charge.added
  return bounds_of(account, charge, event)
end

-- Why the event is not allowed, other than for want of room.
local function blocking_error(account, bounds)
  return account.no_access or bounds.lacks_user and 'user_required' or bounds.is_too_old and 'time_out_of_range'
    or bounds[1].is_loading and 'unavailable'
end
