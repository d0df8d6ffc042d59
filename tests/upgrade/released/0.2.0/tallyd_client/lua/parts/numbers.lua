-- Times are whole seconds since 1970 unless named otherwise.
local floor = math.floor
local DAY = 86400

-- Lua prints only 14 digits of a number by itself.
local function whole(number)
  return string.format((number < 9e18 and number > -9e18) and '%d' or '%.0f', number)
end
