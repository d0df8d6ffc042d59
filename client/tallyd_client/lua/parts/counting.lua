-- uses: numbers shares flight members writes
-- Counting an event against all its bounds.
local function count_shares(account, bounds, quantity)
  local records = {}
  for i = 2, #bounds do
    local bound, units = bounds[i], weighed(quantity, bounds[i].weight)
    if not bound.lacks_user then
      bound.used, bound.in_flight = bound.used + units, bound.in_flight + units
      if bound.scope then
        records[#records + 1] = bound.slot
        records[#records + 1] = cap_record(bound.version, bound.used, bound.in_flight)
      else
        redis.call('HSET', FLIGHT .. account.id, bound.slot, whole(bound.in_flight))
      end
    end
  end
  if records[1] then redis.call('HSET', CAPS .. account.id, unpack(records)) end
end

local function count_event(account, event, bounds)
  local charge = bounds[1]
  local id, kind, micros = account.id, charge.meter.kind, whole(event.micros)
  local entry = flight_entry(kind, charge.slot, micros, event.quantity, event.user)
  if kind == 'sum' then
    entry = entry .. (bounds.shares and shares_entry(bounds.shares, charge.added, event.who) or user_entry(event.user))
  end
  write_event(event, id, account.born, event.token, event.is_dated and whole(account.micros) or micros,
    entry, charge.slot, kind == 'sum' and charge.in_flight + charge.added)
  if bounds.shares then
    count_shares(account, bounds, charge.added)
  elseif kind == 'unique_users' then
    add_users(id, charge.slot, charge.start, account.now, event.user)
  elseif charge.is_newest then
    replace_reading(GAUGE .. charge.meter.name .. ':' .. id, event.workspace, charge.reading,
      micros .. ' ' .. event.quantity, account.born and charge.used)
  end
  charge.used = charge.used + charge.added
end
