-- uses: writes
-- ARGV: the caller's own limit for the backlog ('' for none), the time of arrival in microseconds,
-- then one list of events per stream entry. Returns 0, having added nothing, when full.
local meta = redis.call('HMGET', META, 'backlog', 'max_backlog')
if backlog_is_full(meta[1], meta[2]) or backlog_is_full(meta[1], ARGV[1]) then return 0 end
for i = 3, #ARGV do
  -- Byte for byte, these take a quarter of the memory that a consumed event does.
  local weight = floor(#ARGV[i] / 4) + 8
  append(ARGV[i], weight, ARGV[2], 'weight', weight)
end
return 1
