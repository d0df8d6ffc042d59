-- A workspace can move between accounts, so its entry carries a version of its own.
local function owner_of(workspace)
  local version, account = string.match(redis.call('HGET', WORKSPACES, workspace) or '0 ', '(%S+) (.*)')
  return account, tonumber(version)
end

-- Adds to `fields` what the account's hash must say of the workspace, unless its owner is newer.
local function claim(account, version, workspace, fields)
  local name, entry = workspace[1], version .. ' ' .. account
  if redis.call('HSETNX', WORKSPACES, name, entry) == 0 then
    if select(2, owner_of(name)) > tonumber(version) then return end
    redis.call('HSET', WORKSPACES, name, entry)
  end
  fields[#fields + 1] = 'w:' .. name
  fields[#fields + 1] = version .. ' ' .. workspace[2]
end

-- Each is [name, the microsecond from which it is the account's].
function steps.own(account, version, workspaces)
  if is_outdated(account, version) then return end
  local fields = {}
  for _, workspace in ipairs(workspaces) do claim(account, version, workspace, fields) end
  if fields[1] then redis.call('HSET', ACCOUNT .. account, unpack(fields)) end
end

-- Takes away the workspaces that the snapshot of this version did not name, with their readings.
function steps.disown(account, version, cursor)
  scan(ACCOUNT .. account, cursor, function(field, value)
    local workspace = string.match(field, '^w:(.*)')
    if not workspace or tonumber(string.match(value, '%S+')) >= tonumber(version) then return end
    redis.call('HDEL', ACCOUNT .. account, field)
    if owner_of(workspace) == account then redis.call('HDEL', WORKSPACES, workspace) end
    local terms = terms_of(account)
    for _, meter in ipairs(terms and all_meters(terms) or {}) do
      local key = GAUGE .. meter.name .. ':' .. account
      local reading = meter.kind == 'latest' and redis.call('HGET', key, workspace)
      if reading then replace_reading(key, workspace, reading, nil, gauge_sum(key)) end
    end
  end, 'disown', account, version)
end
