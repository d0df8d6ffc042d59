-- Reading an account's hash. Its fields are plain text, since decoding JSON would be the larger
-- part of a decision. A later version may add parts after a further "|".
--   terms, terms_after_trial
--             status|plan|trial's end|window|anchor|feature,...|;meter kind grace limit...|created
--             |;meter paid-in weight since until...|;meter per each limit...|;fresh start...|withheld
--             A fresh start is a microsecond before which its window counts no usage.
--             The limit of an adjustable cap is followed by "~" and the plan's own figure.
--   used      ;meter:window's start=figure..., and ;+meter:window's start=padding... (see `recorded_in`)
--   grants    ;meter time quantity..., and then what `packs.lua` reads
--   allowances, allowances_after_trial   JSON: limits and rates
--   born      tells the account from an erased one of the same id; 0.1.0's daemon wrote none
--   w:NAME    for each workspace: "version microseconds", the time from which it is the account's
--   edges:METER   totals that `packs.lua` has noted
--   holds     see `holds.lua`
--   cached:METER   what `shortcut.lua` may answer again
--   again:METER, answer:METER   see `legacy.lua`
local function read_terms(text)
  local status, plan, trial_ends, window, anchor, features, meters, created, costs, caps, fresh_starts, withheld =
    string.match(text, '^([^|]*)|([^|]*)|([^|]*)|([^|]*)|([^|]*)|([^|]*)|([^|]*)|?([^|]*)|?([^|]*)|?([^|]*)|?([^|]*)|?([^|]*)')
  return {
    status = status, plan = plan, trial_ends = tonumber(trial_ends), window = window,
    anchor = tonumber(anchor), features = features, meters = meters, created = tonumber(created),
    costs = costs, caps = caps, fresh_starts = fresh_starts, withheld = withheld,
  }
end

local function meter_at(terms, position)
  local name, kind, grace, limit, after = string.match(terms.meters, '^;(%S+) (%S+) (%d+) (%d*)()', position)
  return name and { name = name, kind = kind, grace = tonumber(grace), limit = tonumber(limit) }, after
end

local function find_meter(terms, name)
  local position = string.find(terms.meters, ';' .. name .. ' ', 1, true)
  local meter = position and meter_at(terms, position)
  return meter and meter.name == name and meter or nil
end

local function all_meters(terms)
  local meters, meter, after = {}, meter_at(terms, 1)
  while meter do
    meters[#meters + 1] = meter
    meter, after = meter_at(terms, after)
  end
  return meters
end

-- A slot is "meter:window's start".
local function slot_value(used, slot)
  local _, position = string.find(used, ';' .. slot .. '=', 1, true)
  return position and tonumber(string.match(used, '^[^;]+', position + 1)) or 0
end

-- A sum's figure. That of a closed window is padded for older clients, if it has carried units on or had less quota.
local function recorded_in(account, slot, finish)
  local figure = slot_value(account.used, slot)
  return finish > account.now and figure or figure - slot_value(account.used, '+' .. slot)
end
