-- uses: numbers bands snapshot legacy members packs
-- A meter's live figure and its limit, in one window. `micros` is the time of a dated event.
local function quota_of(account, meter, start, finish, micros)
  local slot, limit, pack_units = meter.name .. ':' .. whole(start), meter.limit, nil
  local used, in_flight, carry
  if meter.kind == 'sum' then
    in_flight = (redis.call('HGET', FLIGHT .. account.id, slot) or 0) + 0
    used = recorded_in(account, slot, finish) + in_flight
  elseif meter.kind == 'unique_users' then
    used = math.max(slot_value(account.used, slot), redis.call('SCARD', USERS .. slot .. ':' .. account.id))
  else
    -- The client of 0.1.0 writes readings without keeping their sum.
    used = gauge_sum(GAUGE .. meter.name .. ':' .. account.id, has_legacy_entries(account.id))
  end
  if limit and account.grants ~= '' and not account.no_access then
    limit, pack_units, carry = limit_with_packs(account, meter, start, finish, used, micros)
  end
  return {
    meter = meter, slot = slot, start = start, finish = finish, used = used, in_flight = in_flight,
    limit = limit, cap = limit and cap_of(limit, meter.grace), pack_units = pack_units, carry = carry,
  }
end
