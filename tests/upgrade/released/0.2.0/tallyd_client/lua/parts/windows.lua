-- uses: numbers
-- A property test holds this equal to the daemon's Python rule.

-- A window takes backdated usage for this long after it has closed.
local BACKDATING = 31 * DAY

-- Months count from January of year 0. Years are taken to begin in March, so leap days come last.
local function first_day(month)
  local year, since_march = floor((month - 2) / 12), (month - 2) % 12
  return year * 365 + floor(year / 4) - floor(year / 100) + floor(year / 400)
    + floor((153 * since_march + 2) / 5) - 719468
end

local function month_of(day)
  local month = floor(day / 30.436875) + 1970 * 12
  if first_day(month) > day then return month - 1 end
  if first_day(month + 1) <= day then return month + 1 end
  return month
end

local function window_of(rule, anchor, at)
  if rule == '30d' then
    local start = at - (at - anchor) % (30 * DAY)
    return start, start + 30 * DAY
  end
  if rule == 'calendar_month' then anchor = 0 end
  local anchor_day = floor(anchor / DAY)
  local days_in = anchor_day - first_day(month_of(anchor_day))
  local function boundary(month)
    return math.min(first_day(month) + days_in, first_day(month + 1) - 1) * DAY + anchor % DAY
  end
  local month = month_of(floor(at / DAY))
  if boundary(month) > at then month = month - 1 end
  return boundary(month), boundary(month + 1)
end
