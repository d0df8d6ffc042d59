-- Events in flight: acknowledging those that a snapshot includes, and moving the rest with the terms.
local function add_in_flight(account, slot, quantity)
  local flight = FLIGHT .. account
  local sum = (tonumber(redis.call('HGET', flight, slot)) or 0) + quantity
  if sum == 0 then redis.call('HDEL', flight, slot) else redis.call('HSET', flight, slot, whole(sum)) end
end

local function is_cap(slot)
  return string.find(slot, ':.*:')
end

local function add_shares_in_flight(account, shares, sign)
  for slot, units in string.gmatch(shares or '', ';([^=]+)=([^;]+)') do
    (is_cap(slot) and add_cap_in_flight or add_in_flight)(account, slot, sign * units)
  end
end

-- Their units stay in flight until `subtract_committed`, which runs in one step with the new figure.
function steps.ack_committed(account, version, tokens)
  local entries, sums = redis.call('HMGET', IN_FLIGHT .. account, unpack(tokens)), {}
  redis.call('HDEL', IN_FLIGHT .. account, unpack(tokens))
  if has_legacy_entries(account) then
    for _, token in ipairs(tokens) do entries[#entries + 1] = take_legacy_entry(account, token) end
  end
  for _, entry in ipairs(entries) do
    local slot, _, _, quantity, user, shares = read_entry(entry or '')
    if slot and not user then sums[slot] = (sums[slot] or 0) + quantity end
    for share, units in string.gmatch(shares or '', ';([^=]+)=([^;]+)') do sums[share] = (sums[share] or 0) + units end
  end
  if not next(sums) then return end
  local newest, committed = string.match(redis.call('HGET', ACCOUNT .. account, 'landed') or '0', '(%d+)(.*)')
  for slot, sum in pairs(sums) do
    if is_cap(slot) then ack_cap(account, version, slot, sum) else committed = committed .. ';' .. slot .. '=' .. whole(sum) end
  end
  redis.call('HSET', ACCOUNT .. account, 'landed', whole(math.max(newest, version)) .. committed)
end

local function subtract_committed(account, committed)
  for slot, sum in string.gmatch(committed, ';([^=]+)=([^;]+)') do add_in_flight(account, slot, -sum) end
  redis.call('HDEL', ACCOUNT .. account, 'landed')
end

-- Counts the entries of one hash anew, by the windows, meters and caps that the account has now.
function steps.replay(account, version, prefix, cursor)
  local terms = terms_of(account)
  if not terms then return end
  scan(prefix .. account, cursor, function(token, entry)
    local old_slot, name, micros, quantity, user, old_shares = read_entry(entry)
    local meter = name and find_meter(terms, name)
    if not meter then return end
    local start, finish = window_of(terms.window, terms.anchor, floor(micros / 1000000))
    local slot = name .. ':' .. whole(start)
    local workspace, shares = string.match(token, '[^\n]+'), nil
    local who = string.match(old_shares or '\n', '^\n(%x*)')
    if meter.kind == 'sum' and (who ~= '' or has_shares(terms, name)) then
      shares = shares_entry(shares_of(terms, name, micros + 0, start, finish, workspace, who), quantity, who)
    end
    local moved = flight_entry(meter.kind, slot, micros, quantity, user or '') .. (shares or '')
    if moved ~= entry then
      redis.call('HSET', prefix .. account, token, moved)
      if not user then add_in_flight(account, old_slot, -quantity) end
      if meter.kind == 'sum' then add_in_flight(account, slot, quantity) end
      add_shares_in_flight(account, old_shares, -1)
      add_shares_in_flight(account, shares, 1)
    end
    if meter.kind == 'unique_users' and (user or '') ~= '' then
      add_users(account, slot, start, now, user)
    elseif meter.kind == 'latest' then
      add_reading(account, name, workspace, micros + 0, quantity + 0)
    end
  end, 'replay', account, version, prefix)
end
