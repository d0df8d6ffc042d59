-- uses: windows snapshot shares flight members writes holds legacy
-- The script takes a JSON list of steps, each [name, account, version, ...], and returns as such a
-- list what is left to do. No step grows with its account: a long list comes in pieces, and a scan
-- stops to be called again. Beside what the gate reads, an account's hash has:
--   version   that of its figures
--   whole     that of its terms and workspaces
--   landed    "version;slot=sum...": units still in flight, whose events have been acknowledged
--   format    `FORMAT` of the daemon that wrote its terms; 1 if absent
--   pruned    the day on which old figures of caps were last dropped
local now, scan_allowance = tonumber(ask.now), tonumber(ask.items)
local steps, deferred = {}, {}

local function defer(...)
  deferred[#deferred + 1] = { ... }
end

-- Visits a page of a hash. For the next, the step is called again with the cursor after `...`.
local function scan(key, cursor, visit, ...)
  if scan_allowance > 0 then
    local page = redis.call('HSCAN', key, cursor, 'COUNT', 100)
    for i = 1, #page[2], 2 do visit(page[2][i], page[2][i + 1]) end
    cursor, scan_allowance = page[1], scan_allowance - #page[2] / 2
    if cursor == '0' then return end
  end
  defer(...)
  table.insert(deferred[#deferred], cursor)
end

local function terms_of(account)
  local text = redis.call('HGET', ACCOUNT .. account, 'terms')
  return text and read_terms(text)
end

-- Whether the account's terms, or its erasure, are newer than this version.
local function is_outdated(account, version)
  local versions = redis.call('HMGET', ACCOUNT .. account, 'whole', 'version')
  return (tonumber(versions[1] or versions[2]) or 0) > tonumber(version)
end

local function was_erased_since(account, version)
  local born, terms, newest = unpack(redis.call('HMGET', ACCOUNT .. account, 'born', 'terms', 'version'))
  return (tonumber(terms and (born or 0) or newest) or 0) > tonumber(version)
end

local function run_each(list)
  for _, step in ipairs(list) do steps[step[1]](unpack(step, 2)) end
end

local function run()
  local account, is_newer
  for _, step in ipairs(cjson.decode(ask.steps)) do
    if step[2] ~= account then
      account = step[2]
      is_newer = (tonumber(redis.call('HGET', ACCOUNT .. account, 'format')) or 1) > tonumber(ask.format)
      if is_newer then defer('newer', account) end
    end
    if not is_newer then run_each({ step }) end
  end
  return deferred
end
