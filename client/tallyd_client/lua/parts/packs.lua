-- uses: numbers windows snapshot
-- What prepaid packs add to a limit. They follow the grants in a snapshot, for each meter as
--   |meter time quota    when the snapshot was taken, and the quota then, without grants
--   pGRANTED:EXPIRY:LEFT for each unspent pack in the order of use, granted in microseconds
--   fEXPIRY              after one that is spent before the quota. Its other expiry is for the client of 0.2.0
--   dTIME:UNITS          what packs have paid for
--   qFROM:UNTIL:QUOTA    each earlier quota, without grants
--   cSTART:FREE:UNITS    of more usage in that closed window, UNITS after the first FREE come out of later ones
--   ;meter time units    the same as a grant, for the client of 0.1.0
-- Units in flight are drawn from the packs here as a worker will draw them, so the limit stays right
-- across windows, expiries and a trial's end while no worker runs. Only a worker rolls unused quota over.
local function granted_in(account, meter, start, finish)
  local sum = 0
  for name, at, units in string.gmatch(string.match(account.grants, '^[^|]*'), ';(%S+) (%d+) (%d+)') do
    if name == meter.name and at + 0 >= start and at + 0 < finish then sum = sum + units end
  end
  return sum
end

-- A meter's packs, without those that came after `micros`, which usage of that time would never be charged to.
local function read_packs(account, meter, micros)
  local _, position = string.find(account.grants, '|' .. meter.name .. ' ', 1, true)
  if not position then return end
  local as_of, quota, entries = string.match(account.grants, '^(%d+) (%d*) ([^;|]*)', position + 1)
  local packs = { as_of = as_of + 0, quota = tonumber(quota), entries = entries }
  for granted, expiry, left, first, own_expiry in string.gmatch(entries, 'p(%d+):(%d*):(%d+)(f?)(%d*)') do
    local is_first = first == 'f'
    if not micros or granted + 0 <= micros then
      packs[#packs + 1] = {
        granted = granted / 1000000, expiry = tonumber(is_first and own_expiry or expiry) or math.huge,
        left = left + 0, is_first = is_first,
      }
    end
  end
  for start, free, units in string.gmatch(entries, 'c(%d+):(%d+):(%d+)') do
    packs.carries = packs.carries or {}
    packs.carries[start + 0] = { free = free + 0, units = units + 0 }
  end
  return packs
end

local function drawn_in(packs, start, finish)
  local sum = 0
  for at, units in string.gmatch(packs.entries, 'd(%d+):(%d+)') do
    if at + 0 >= start and at + 0 < finish then sum = sum + units end
  end
  return sum
end

-- The quota with its grants, for usage at `since` in a closed window. The ledger will charge packs by
-- the quota of that time, so a higher one today must not let in what only a pack can pay for.
local function past_allowance(account, meter, packs, quota, start, finish, since)
  for from, before, past in string.gmatch(packs.entries, 'q(%d+):(%d+):(%d+)') do
    if from + 0 < finish and before + 0 > since then quota = math.min(quota, past + 0) end
  end
  return quota + granted_in(account, meter, start, since + 1)
end

-- The first moment after `since` at which a pack expires or the quota changes, or else `finish`.
local function next_edge(account, packs, since, finish)
  local trial_ended = account.terms_from or -math.huge
  if trial_ended > since and trial_ended > packs.as_of then finish = math.min(finish, trial_ended) end
  for _, pack in ipairs(packs) do
    if pack.expiry > since then finish = math.min(finish, pack.expiry) end
  end
  return finish
end

-- Flight has one sum for a whole window. So the first request after an edge inside the window notes
-- the total, which no unit from after the edge can have reached yet.
local function total_at(account, meter, packs, edge, total)
  local key, field = ACCOUNT .. account.id, 'edges:' .. meter.name
  local edges = redis.call('HGET', key, field) or ''
  local noted = string.match(edges, ';' .. whole(edge) .. '=([^;]+)')
  if noted then return noted + 0 end
  edges = string.gsub(edges, ';(%d+)=[^;]+', function(at) return at + 0 <= packs.as_of and '' end)
  -- A Redis that is full counts nothing either, and must still answer.
  redis.pcall('HSET', key, field, edges .. ';' .. whole(edge) .. '=' .. whole(total))
  return total
end

-- Draws on the packs that are spent first, or on the others, of those that came before `before` and outlast `since`.
local function draw_from_packs(packs, is_first, units, since, before)
  local taken = 0
  for _, pack in ipairs(packs) do
    if pack.is_first == is_first and pack.granted < before and pack.expiry > since then
      local part = math.min(units - taken, pack.left)
      pack.left, taken = pack.left - part, taken + part
    end
  end
  return taken
end

local function left_in(packs, counts)
  local sum = 0
  for _, pack in ipairs(packs) do
    if counts(pack) then sum = sum + pack.left end
  end
  return sum
end

-- Draws the units in flight from the packs. `owed` is what usage in flight for the window before takes from
-- this one. Returns what packs add to this window's limit by having paid, and what the next window owes.
local function draw_in_flight(account, meter, packs, start, finish, owed)
  local slot, drawn = meter.name .. ':' .. whole(start), drawn_in(packs, start, finish)
  local seen, carry = recorded_in(account, slot, finish), packs.carries and packs.carries[start]
  local total, since, passed_on = seen + (redis.call('HGET', FLIGHT .. account.id, slot) or 0), start, 0
  -- What the carried lots no longer have, they have paid for here. Something else must pay for that usage.
  owed = owed - draw_from_packs(packs, true, owed, start, start)
  if carry then
    local late = math.max(total - seen, 0) + owed
    passed_on = math.min(math.max(late - carry.free, 0), carry.units)
    carry.free, carry.units = math.max(carry.free - late, 0), carry.units - passed_on
  else
    -- It may be a later lot or the quota, so neither is counted on.
    draw_from_packs(packs, true, owed, start, finish)
  end
  drawn = drawn - owed
  for _, pack in ipairs(packs) do
    -- The units in flight may be from before this pack came, so it is not taken to have paid for them.
    if pack.is_first and pack.granted >= start and pack.expiry <= math.min(account.now, finish - 1) then pack.left = 0 end
  end
  while since < finish and since <= account.now do
    local edge, reached = next_edge(account, packs, since, finish), total
    if edge < finish and edge <= account.now then reached = total_at(account, meter, packs, edge, total) end
    local quota = meter.limit
    if since < (account.terms_from or -math.huge) then quota = packs.quota end
    if quota and (reached > seen or owed > 0) then
      -- What is in flight for a window that a worker has seen close may be dated anywhere in it.
      local allowance = finish <= packs.as_of and past_allowance(account, meter, packs, quota, start, finish, since)
        or quota + granted_in(account, meter, start, finish)
      local units, room = math.max(reached - seen, 0), math.max(allowance + drawn - seen, -owed)
      local first = carry and 0 or draw_from_packs(packs, true, units, since, edge)
      drawn = drawn + first + draw_from_packs(packs, false, math.max(units - first - room, 0), since, edge)
    end
    since, seen, owed = edge, math.max(seen, reached), 0
  end
  return drawn, passed_on
end

-- The limit with grants and packs, for usage at `micros`. If usage in flight for other windows can move it,
-- the second result is how many units of the limit are still in packs. The third is for a closed window
-- that has carried units on: what is left of its `c` entry, or would be if a worker had made one.
local function limit_with_packs(account, meter, start, finish, used, micros)
  local limit = meter.limit + granted_in(account, meter, start, finish)
  local packs = meter.kind == 'sum' and read_packs(account, meter, micros)
  if not packs then return limit end
  if micros and finish <= account.now then
    limit = past_allowance(account, meter, packs, meter.limit, start, finish, floor(micros / 1000000))
  end
  if not (packs[1] or packs.carries) or start > account.now then return limit + drawn_in(packs, start, finish) end

  local terms, at, owed = account.terms, math.max((micros or account.micros) / 1000000, account.now), 0
  local stored_carry = packs.carries and packs.carries[start]
  local carry, drawn = stored_carry, nil
  local from, to = window_of(terms.window, terms.anchor, math.min(packs.as_of - BACKDATING, start))
  while from <= account.now do
    drawn, owed = draw_in_flight(account, meter, packs, from, to, owed)
    if from == start then limit = math.max(limit + drawn, 0) end
    if from == start and finish <= account.now and not carry then
      carry = { free = 0, units = left_in(packs, function(pack)
        return pack.is_first and pack.granted < finish and pack.expiry > finish
      end) }
    end
    from, to = window_of(terms.window, terms.anchor, to)
  end
  local left = left_in(packs, function(pack) return pack.expiry > at and not (pack.is_first and stored_carry) end)
  if left > 0 then
    -- The least limit whose cap has room for all that is left.
    local needed, share = used + left, 100 + meter.grace
    limit = math.max(limit + left, floor(needed / share) * 100 + math.ceil(needed % share * 100 / share))
  end
  return limit, left, carry and carry.units > 0 and carry or nil
end
