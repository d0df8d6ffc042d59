-- uses: numbers
-- A property test holds these equal to the daemon's Python rules.

-- Split, so that no product leaves the range in which a double is exact.
local function cap_of(limit, grace)
  return limit + floor(limit / 100) * grace + floor(limit % 100 * grace / 100)
end

local BANDS = { 'ok', 'warning', 'soft_limit', 'hard_limit' }

local function band_of(used, limit, grace)
  if not limit then return 1 end
  if used >= cap_of(limit, grace) then return 4 end
  if used >= limit then return 3 end
  if used >= limit - floor(limit / 5) then return 2 end
  return 1
end

-- The totals that share this one's band, from the least to below the next. None from the cap on.
local function band_span(used, limit, grace)
  if not limit then return -2 ^ 53, 2 ^ 53 end
  local edges = { -2 ^ 53, limit - floor(limit / 5), limit, cap_of(limit, grace) }
  local band = band_of(used, limit, grace)
  if band < 4 then return edges[band], edges[band + 1] end
end
