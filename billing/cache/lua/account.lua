-- Replacing an account's terms and figures, or erasing it.
local function drop_terms(account, old, new)
  if not old then return end
  local fields = { 'terms', 'terms_after_trial', 'allowances', 'allowances_after_trial', 'workspaces' }
  for _, meter in ipairs(all_meters(old)) do
    table.insert(fields, 'cached:' .. meter.name)
    drop_legacy_answers(account, meter.name)
    table.insert(fields, 'edges:' .. meter.name)
  end
  if not old.created then adopt_legacy_workspaces(account) end
  redis.call('HDEL', ACCOUNT .. account, unpack(fields))
  local kept = member_keys(account, new)
  for key in pairs(member_keys(account, old)) do
    if not kept[key] then redis.call('UNLINK', key) end
  end
end

-- Makes the open holds count against the costs and caps that the account has now. Of a workspace
-- that the terms no longer name, it notes where a settle will find the hold.
function steps.reprice_holds(account, version, cursor)
  local terms = terms_of(account)
  if not terms or is_outdated(account, version) then return end
  scan(HELD .. account, cursor, function(token, entry)
    local workspace, meter = string.match(token, '^([^\n]*)\n([^\n]*)\n')
    if not workspace then return end
    local repriced = hold_entry(terms, workspace, meter, read_hold(entry))
    if repriced ~= entry then
      redis.call('HSET', HELD .. account, token, repriced)
      add_held(HELD .. account, entry, '-')
      add_held(HELD .. account, repriced, '')
    end
    local owned = redis.call('HGET', ACCOUNT .. account, 'w:' .. workspace) or '0'
    if tonumber(string.match(owned, '%S+')) < tonumber(version) then
      redis.call('SET', HOLD_OWNER .. token, account, 'EX', HOLDS_SECONDS)
    end
  end, 'reprice_holds', account, version)
end

-- `fields` begins with the terms. Returns them, and whether Redis had none for this account, or 0.1.0's.
local function replace_terms(account, version, old, fields)
  local key, terms = ACCOUNT .. account, read_terms(fields[2])
  drop_terms(account, old, terms)
  redis.call('HSET', key, 'whole', version, unpack(fields))
  local is_new = not old or old.created ~= terms.created
  if is_new then
    -- Ids that were consumed under 0.1.0's daemon are remembered under 0.
    redis.call('HSET', key, 'born', old and not old.created and '0' or version)
    redis.call('PERSIST', key)
  end
  steps.disown(account, version, '0')
  return terms, is_new
end

local function refresh_members(account, version, terms, used, audit)
  for _, meter in ipairs(all_meters(terms)) do
    if meter.kind == 'unique_users' then
      refresh_users(account, version, terms, meter.name, used, audit)
    elseif meter.kind == 'latest' and redis.call('EXISTS', GAUGE .. meter.name .. ':' .. account) == 1 then
      local gauge = GAUGE .. meter.name .. ':' .. account
      local sum = gauge_sum(gauge)
      keep_gauge_sum(gauge, sum)
      if audit then defer('audit_gauge', account, version, meter.name, whole(sum)) end
    end
  end
end

-- Only a whole snapshot has `fields`. `lacks_caps` if Postgres has figures or settings of caps that it leaves out.
function steps.snapshot(account, version, used, grants, fields, audit, lacks_caps)
  local key = ACCOUNT .. account
  local cached = redis.call('HMGET', key, 'terms', 'version', 'used', 'landed', 'holds')
  local terms, is_new = cached[1] and read_terms(cached[1]), false
  if audit and (tonumber(cached[2]) or 0) > tonumber(version) then defer('ahead', account) end
  if fields and not is_outdated(account, version) and (terms or not lacks_caps) then
    terms, is_new = replace_terms(account, version, terms, fields)
    if cached[5] then steps.reprice_holds(account, version, '0') end
  elseif not (terms and terms.created) then
    if not is_outdated(account, version) then defer('republish', account) end
    return
  end
  keep_caps(account, version, audit)
  if audit then steps.prune_cap_settings(account, version, '0') end
  audit = audit or is_new

  -- A newer snapshot that has begun to acknowledge its events is the one to set the figures.
  local newest = math.max(tonumber(cached[2]) or 0, tonumber(version))
  local may_subtract = tonumber(string.match(cached[4] or '0', '%d+')) <= newest
  local sets_figures = not cached[3] or (may_subtract and newest == tonumber(version))
  if sets_figures then
    redis.call('HSET', key, 'version', version, 'used', used, 'grants', grants)
    -- For 0.1.0's and 0.2.0's clients. With packs, usage alone can move a limit: a late event spends
    -- what this window counted on.
    for meter in string.gmatch(grants, '|(%S+)') do
      drop_legacy_answers(account, meter)
    end
  end
  if cached[4] and may_subtract then subtract_committed(account, cached[4]) end
  if sets_figures and grants ~= '' then lower_legacy_grants(account, grants) end

  refresh_members(account, version, terms, used, audit)
  if audit and cached[5] then defer('audit_holds', account) end
  if audit and redis.call('EXISTS', IN_FLIGHT .. account, FLIGHT .. account) > 0 then
    steps.replay(account, version, IN_FLIGHT, '0')
    steps.replay(account, version, FLIGHT, '0')
  end
end

-- All the steps of an audited, whole snapshot of a small account: `own`, `others`, then `snapshot`.
-- After Redis has lost its data there is nothing to merge with, and one write does for most of them.
function steps.restore(account, version, workspaces, others, used, grants, fields)
  local key = ACCOUNT .. account
  if redis.call('EXISTS', key, IN_FLIGHT .. account, FLIGHT .. account, CAPS .. account, CAP_SETTINGS .. account) > 0 then
    steps.own(account, version, workspaces)
    run_each(others)
    return steps.snapshot(account, version, used, grants, fields, true)
  end
  for _, workspace in ipairs(workspaces) do claim(account, version, workspace, fields) end
  redis.call('HSET', key, 'whole', version, 'born', version, 'version', version, 'used', used, 'grants', grants,
    unpack(fields))
  run_each(others)
  if string.find(fields[2], ' unique_users ', 1, true) or string.find(fields[2], ' latest ', 1, true) then
    refresh_members(account, version, read_terms(fields[2]), used, true)
  end
end

function steps.erase(account, version)
  local key = ACCOUNT .. account
  if (tonumber(redis.call('HGET', key, 'version')) or 0) > tonumber(version) then return end
  drop_terms(account, terms_of(account))
  redis.call('UNLINK', FLIGHT .. account, IN_FLIGHT .. account, CAPS .. account, HOLDS .. account, HELD .. account,
    CAP_SETTINGS .. account)
  redis.call('HDEL', key, 'used', 'grants', 'born', 'whole', 'landed', 'holds', 'pruned')
  -- The version stays for a while, to turn away a snapshot that was taken before the erasure.
  redis.call('HSET', key, 'version', version)
  redis.call('EXPIRE', key, 3600)
  steps.disown(account, whole(version + 1), '0')
end

return run()
