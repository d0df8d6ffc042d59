-- uses: numbers windows snapshot shares quota
-- All that an event must fit into: its meter's quota, the quotas of the meters that it costs, and caps.

local function add_shares(account, bounds, event)
  local own, terms, caps, slots = bounds[1], account.terms, {}, {}
  event.who = digest(event.user)
  bounds.shares = shares_of(terms, own.meter.name, event.micros, own.start, own.finish, event.workspace, event.who)
  for _, share in ipairs(bounds.shares) do
    local bound = share
    if event.leaves_out_costs and share.name ~= own.meter.name then
      bound = nil
    elseif share.scope then
      if share.is_adjustable then
        share.remark = not share.limit and 'user_optional' or nil
        share.limit = share.who ~= '' and own_limit(account.id, share) or share.limit
      end
      share.meter, share.cap = { name = share.name, kind = 'sum', grace = 0 }, share.limit
      caps[#caps + 1], slots[#slots + 1] = share, share.slot
      if share.limit then
        bounds.lacks_user = bounds.lacks_user or share.lacks_user
        bounds.is_too_old = bounds.is_too_old
          or share.is_short and share.finish <= math.max(account.now - SHORT_BACKDATING, terms.created or 0)
      end
    else
      bound = quota_of(account, find_meter(terms, share.name), own.start, own.finish, event.is_dated and event.micros)
      bound.weight = share.weight
    end
    bounds[#bounds + 1] = bound
  end
  for i, record in ipairs(slots[1] and redis.call('HMGET', CAPS .. account.id, unpack(slots)) or {}) do
    caps[i].version, caps[i].used, caps[i].in_flight = read_cap(record)
  end
end

-- Holds are in the current window, but the packs that they count on are those of a closed one too.
local function protect_held_packs(account, bound, held)
  local current = quota_of(account, bound.meter, window_of(account.terms.window, account.terms.anchor, account.now))
  local taken = math.min(bound.pack_units - math.max(current.limit - current.used - held, 0), held)
  -- Usage within the grace is charged to packs too, for as long as they have units.
  if taken > 0 then bound.held, bound.cap = taken, bound.limit end
end

-- Usage in a closed window takes from the units that it has carried on. Later windows may have spent
-- those, or hold them, so it gets no more of them than each of these has room for.
local function protect_carried_units(account, bound)
  local terms, from, spare = account.terms, bound.finish, math.huge
  while from <= account.now do
    local later = quota_of(account, bound.meter, window_of(terms.window, terms.anchor, from))
    local held = later.finish > account.now and redis.call('HGET', HELD .. account.id, bound.meter.name) or 0
    from, spare = later.finish, math.min(spare, math.max(later.limit - later.used - held, 0))
  end
  if bound.carry.units + bound.pack_units > spare then
    local most = bound.used + bound.carry.free + spare
    bound.limit, bound.cap = math.min(bound.limit, most), math.min(bound.cap, most)
  end
end

-- An event's bounds. The first is the meter's own quota, and without an event the only one.
local function bounds_of(account, quota, event)
  local bounds = { quota }
  if quota.meter.kind ~= 'sum' then return bounds end
  if has_shares(account.terms, quota.meter.name) then
    quota.weight = 1
    if event then add_shares(account, bounds, event) end
  end
  if quota.finish <= account.now then
    for _, bound in ipairs(bounds) do
      if bound.carry then protect_carried_units(account, bound) end
    end
  end
  if account.holds then
    local holders = {}
    for i, bound in ipairs(bounds) do holders[i] = bound.holder or bound.meter.name end
    for i, held in ipairs(redis.call('HMGET', HELD .. account.id, unpack(holders))) do
      local bound = bounds[i]
      if bound.finish > account.now then
        bound.held = not bound.lacks_user and tonumber(held) or nil
      elseif held and bound.pack_units and not bound.carry then
        protect_held_packs(account, bound, held + 0)
      end
    end
  end
  return bounds
end

-- The bound that has no room for so many units of the meter; of several, the one that resets last.
-- `unsent` has, by slot, what the caller's fallback has allowed and Redis does not know of yet.
local function refusal_of(bounds, needed, unsent)
  local refusal
  for _, bound in ipairs(bounds) do
    local units = needed * (bound.weight or 1)
    if bound.cap and units > 0 and not bound.lacks_user and not (refusal and refusal.finish >= bound.finish)
      and bound.used + (bound.held or 0) + slot_value(unsent, bound.slot) + units > bound.cap then
      refusal = bound
    end
  end
  return refusal
end

-- How many more units of that meter all the limits leave room for. Grace is not counted.
local function room_in(bounds, meter)
  local is_own, least = meter.name == bounds[1].meter.name, nil
  for _, bound in ipairs(bounds) do
    local weight = is_own and (bound.weight or 1) or bound.meter.name == meter.name and 1 or 0
    if bound.limit and weight > 0 and not bound.lacks_user then
      local room = floor(math.max(bound.limit - bound.used - (bound.held or 0), 0) / weight)
      least = math.min(least or room, room)
    end
  end
  return least
end
