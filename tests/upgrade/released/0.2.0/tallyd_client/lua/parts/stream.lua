-- The way into the usage stream, and its bound.
local function backlog_is_full(backlog, most)
  return most and most ~= '' and (backlog or 0) + 0 >= most + 0
end

-- An event without a time takes `received`. Any further arguments are further fields of the entry.
local function append(events, weight, received, ...)
  redis.call('XADD', USAGE, '*', 'events', events, 'received', received, ...)
  redis.call('HINCRBY', META, 'backlog', weight)
end
