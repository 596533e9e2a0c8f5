-- Applies one batch of charges, all or none. Mirrors the machines in src/limit; a differential
-- test holds the two together. Every number is a whole number below 2^53, so all are exact.
--
-- KEYS: one for each charge. ARGV[1]: little-endian doubles, as packed by script.rs.
-- ARGV[1 + i]: a hold's member and holder. A key holds a MessagePack array: its expiry, then
-- the fields named below.

local TOP = 9007199254740991 -- unlimited, and never
local UNIT = 1000000
local READ, TAKE, REFUND, RELEASE, GRANT, RELEASE_ALL, RESET = 0, 1, 2, 3, 4, 5, 7
local FITS, FULL, TOO_LARGE = 0, -1, -2 -- a verdict above zero is a wait
local ENFORCE, FORCE = 0, 2
local COMMIT, PROBE = 0, 2
local GRACE = 10000 -- keys outlive their state, for replicas whose clocks lag

local TOLERANCE = 60000 -- state from further in the future was written by a clock that had jumped
local min, max, fmod = math.min, math.max, math.fmod
local now, intent, offset = struct.unpack('<dd', ARGV[1])

local function raised(size, more)
  if size == TOP then return TOP end
  return min(size + more, TOP - 1)
end

-- Each builder returns check, apply, read and perhaps rewind, all of (state, charge).
-- Only the kinds in the batch are built. A charge's a, b, c, d and e are its rule's fields.

-- Rule: size, rate, period. State: used, at, carry.
local function bucket()
  -- The quotient and remainder of (x * y + z) / divisor, though the product may pass 2^53.
  local function muldiv(x, y, z, divisor)
    local total = x * y + z
    if total < TOP then
      local remainder = fmod(total, divisor)
      return (total - remainder) / divisor, remainder
    end
    local function add(q1, r1, q2, r2)
      if r1 >= divisor - r2 then return q1 + q2 + 1, r1 - (divisor - r2) end
      return q1 + q2, r1 + r2
    end
    local r, xr = fmod(z, divisor), fmod(x, divisor)
    local q, xq = (z - r) / divisor, (x - xr) / divisor
    while y > 0 do
      if y % 2 == 1 then q, r = add(q, r, xq, xr) end
      xq, xr = add(xq, xr, xq, xr)
      y = math.floor(y / 2)
    end
    return min(q, TOP), r
  end
  local function refilled(s, c)
    if not s[2] then return 0, now, 0 end
    local at = max(now, s[3])
    if c.b == TOP then return 0, at, 0 end
    local whole, carry = muldiv(c.b, at - s[3], min(s[4], c.c - 1), c.c)
    if whole >= s[2] then return 0, at, 0 end
    return s[2] - whole, at, carry
  end
  local function refilled_at(c, at, carry, amount)
    if c.b == 0 then return TOP end
    local wait, rest = muldiv(amount - 1, c.c, c.c - carry, c.b)
    return min(at + wait + min(rest, 1), TOP)
  end
  return function(s, c)
    if c.need > c.a then return TOO_LARGE end
    local used, at, carry = refilled(s, c)
    local excess = used - (c.a - c.need)
    if excess <= 0 or c.a == TOP then return FITS end
    local time = min(refilled_at(c, at, carry, excess), s[1])
    return time == TOP and FULL or time - now
  end, function(s, c)
    local used, at, carry = refilled(s, c)
    if c.op == TAKE then
      used = c.b == TOP and 0 or min(used + c.amount, TOP)
    elseif c.op == REFUND and c.need < TOP then
      used = used - min(c.amount, (muldiv(c.b, max(c.need - at, 0), 0, c.c)))
    elseif c.op <= GRANT then
      used = used - c.amount
    else
      return
    end
    s[1], s[2], s[3], s[4] = used > 0 and refilled_at(c, at, carry, used) or 0, used, at, carry
    return s[1]
  end, function(s, c)
    local used, at, carry = refilled(s, c)
    return used, c.a, used == 0 and now or min(refilled_at(c, at, carry, used), s[1])
  end, function(s)
    if s[3] <= now + TOLERANCE then return end
    s[1], s[3] = s[1] == TOP and TOP or s[1] - (s[3] - now), now
    return true
  end
end

-- Rule: limit, end, longest. State: used, granted.
local function window()
  local function end_of(s, c) return (s[2] or 0) > 0 and s[1] or c.b end
  return function(s, c)
    local capacity = raised(c.a, s[3] or 0)
    if capacity == TOP or (s[2] or 0) <= capacity - c.need then return FITS end
    if c.need > capacity then return TOO_LARGE end
    return c.need > c.a and FULL or end_of(s, c) - now
  end, function(s, c)
    local ends, used, granted = end_of(s, c), s[2] or 0, s[3] or 0
    if c.op == TAKE then
      used = min(used + c.amount, TOP)
    elseif c.op == RELEASE or (c.op == REFUND and c.need == ends) then
      used = max(used - c.amount, 0)
    elseif c.op == GRANT then
      granted = min(granted + c.amount, TOP)
    end
    s[1], s[2], s[3] = used + granted > 0 and ends or 0, used, granted
    return ends
  end, function(s, c)
    return s[2] or 0, raised(c.a, s[3] or 0), end_of(s, c)
  end, function(s, c)
    if s[1] <= now + c.c + TOLERANCE then return end
    s[1] = c.b
    return true
  end
end

-- Rule: limit, window. State: total, then time and amount of each entry, oldest first.
local function sliding()
  local function live(s, c)
    local i, used = 3, s[2] or 0
    while s[i] and s[i] + c.b <= now do i, used = i + 2, used - s[i + 1] end
    return i, used
  end
  local function cell(c, time) return math.floor(time / max(math.floor(c.b / 100), 1)) end
  local function remove(s, from, count)
    local length = #s
    for i = from, length do s[i] = s[i + count] end
  end
  local function lower(s, i, amount)
    local taken = min(s[i + 1], amount)
    s[i + 1], s[2] = s[i + 1] - taken, s[2] - taken
    if s[i + 1] == 0 then remove(s, i, 2) end
    return amount - taken
  end
  local function record(s, c)
    local n, amount = #s, min(c.amount, TOP - s[2])
    local time = n > 2 and max(s[n - 1], now) or now
    if amount == 0 then return time end
    if n > 2 and s[n - 1] == time then s[n] = s[n] + amount else s[n + 1], s[n + 2] = time, amount end
    s[2] = s[2] + amount
    if #s > 2 + 2 * 128 then
      for i = #s - 1, 5, -2 do
        if cell(c, s[i - 2]) == cell(c, s[i]) then
          s[i + 1] = s[i + 1] + s[i - 1]
          remove(s, i - 2, 2)
          break
        end
      end
    end
    return time
  end
  return function(s, c)
    if c.need > c.a then return TOO_LARGE end
    local first, used = live(s, c)
    local excess = used - (c.a - c.need)
    if excess <= 0 or c.a == TOP then return FITS end
    for i = first, #s, 2 do
      excess = excess - s[i + 1]
      if excess <= 0 then return min(s[i] + c.b, s[1]) - now end
    end
  end, function(s, c)
    local first, used = live(s, c)
    local stamp, amount = 0, c.amount
    s[1], s[2] = 0, used
    if first > 3 then remove(s, 3, first - 3) end
    if c.op == TAKE then
      stamp = record(s, c)
    elseif c.op == REFUND then
      local i = 3
      while s[i] and s[i] < c.need do i = i + 2 end
      if c.need + c.b > now and s[i] and cell(c, s[i]) == cell(c, c.need) then lower(s, i, amount) end
    elseif c.op <= GRANT then
      while amount > 0 and s[3] do amount = lower(s, #s - 1, amount) end
    end
    if s[3] then s[1] = s[#s - 1] + c.b end
    return stamp
  end, function(s, c)
    local first, used = live(s, c)
    local function ends(time) return time and min(max(time + c.b, now), s[1]) or now end
    return used, c.a, ends(s[#s - 1]), ends(s[first])
  end, function(s, c)
    if s[#s - 1] <= now + TOLERANCE then return end
    local ahead = 0
    while s[3] and s[#s - 1] >= now do
      ahead = ahead + table.remove(s)
      table.remove(s)
    end
    s[1], s[#s + 1], s[#s + 2] = now + c.b, now, ahead
    return true
  end
end

-- Rule: base, whole, plus, times (0 for none), trickle. State: used, earned, next trickle.
local function allowance()
  local function limit(s, c)
    local earned = s[3] or 0
    return raised(c.a, earned - c.b * fmod(earned, UNIT))
  end
  local function is_under_ceiling(s, c)
    local size = limit(s, c)
    return size == TOP or (s[2] or 0) <= min(raised(size, c.c), c.d > 0 and size * c.d or TOP) - c.need
  end
  local function can_trickle(c) return c.e > 0 and c.need >= 1 and c.need <= UNIT end
  return function(s, c)
    if is_under_ceiling(s, c) then return FITS end
    return can_trickle(c) and max((s[4] or 0) - now, FITS) or FULL
  end, function(s, c)
    local used, earned, next_trickle, stamp = s[2] or 0, s[3] or 0, s[4] or 0, 0
    if c.op == TAKE then
      if can_trickle(c) and not is_under_ceiling(s, c) then next_trickle, stamp = now + c.e, now + c.e end
      used = min(used + c.amount, TOP)
    elseif c.op == REFUND or c.op == RELEASE then
      used = max(used - c.amount, 0)
      if c.op == REFUND and c.need == next_trickle then next_trickle = 0 end
    elseif c.op == GRANT then
      earned = min(earned + c.amount, TOP)
    end
    s[1], s[2], s[3], s[4] = used + earned > 0 and TOP or 0, used, earned, next_trickle
    return stamp
  end, function(s, c)
    return s[2] or 0, limit(s, c), TOP
  end, function(s, c)
    if s[4] <= now + c.e + TOLERANCE then return end
    s[4] = now + c.e
    return true
  end
end

-- Rule: limit, lapse, distinct. State: {member, holder, amount, until} for each holding.
local function hold()
  local MOST_HOLDINGS = 10000
  local function survey(s, c)
    local member, holder = c.who:sub(1, 16), c.who:sub(17)
    local used, count, members, own = 0, 0, {}, nil
    for i = 2, #s do
      local h = s[i]
      if h[4] > now then
        if c.c == 0 then used = min(used + h[3], TOP) elseif not members[h[1]] then used = used + UNIT end
        count, members[h[1]] = count + 1, true
        if h[1] == member and h[2] == holder then own = h end
      end
    end
    return used, count, c.c == 1 and members[member], own
  end
  return function(s, c)
    local used, count, is_member, own = survey(s, c)
    local need = c.c == 1 and UNIT or c.need
    if not is_member and need > c.a then return TOO_LARGE end
    local fits = is_member or c.a == TOP or used <= c.a - need
    return fits and (count < MOST_HOLDINGS or own) and FITS or FULL
  end, function(s, c)
    local _, count, _, own = survey(s, c)
    local holder, renewed = c.who:sub(17), min(now + c.b, TOP)
    s[1] = 0
    if c.op == TAKE and own then
      own[3] = min(own[3] + c.amount, TOP)
    elseif c.op == TAKE and count < MOST_HOLDINGS then
      s[#s + 1] = {c.who:sub(1, 16), holder, c.amount, renewed}
    elseif own and (c.op == REFUND or c.op == RELEASE) then
      own[3] = own[3] - c.amount
    end
    local kept = 1
    for i = 2, #s do
      local h = s[i]
      s[i] = nil
      if h[4] > now and h[3] > 0 and not (c.op == RELEASE_ALL and h[2] == holder) then
        if h[2] == holder then h[4] = max(h[4], renewed) end
        kept = kept + 1
        s[kept], s[1] = h, max(s[1], h[4])
      end
    end
  end, function(s, c)
    return survey(s, c), c.a, TOP
  end
end

-- Rule: until. State: the expiry alone.
local function once()
  return function(s)
    return s[1] and FULL or FITS
  end, function(s, c)
    s[1] = c.op == TAKE and c.a or 0
  end, function(s)
    return s[1] and UNIT or 0, UNIT, s[1] or 0
  end
end

local builders = {bucket, window, sliding, allowance, hold, once}
local charges, states, changed, admitted = {}, {}, {}, 1
for i = 1, #KEYS do
  local kind, mode, op, amount, need, a, b, c, d, e
  kind, mode, op, amount, need, a, b, c, d, e, offset = struct.unpack('<BBBddddddd', ARGV[1], offset)
  local check, apply, read, rewind = builders[kind]()
  -- For a refund, `need` is the stamp.
  local charge = {mode = mode, op = op, amount = amount, need = need, a = a, b = b, c = c, d = d, e = e,
                  who = ARGV[1 + i], check = check, apply = apply, read = read, verdict = FITS}
  local state = states[KEYS[i]]
  if not state then
    local stored = redis.call('GET', KEYS[i])
    state = stored and cmsgpack.unpack(stored)
    if not state or state[1] <= now then state = {} end
    states[KEYS[i]] = state
  end
  if state[1] and rewind and rewind(state, charge) then changed[KEYS[i]] = true end
  if op == TAKE then charge.verdict = check(state, charge) end
  if mode == ENFORCE and charge.verdict ~= FITS then admitted = 0 end
  charges[i] = charge
end

local reply = struct.pack('<d', admitted)
for i = 1, #KEYS do
  local key, c, stamp = KEYS[i], charges[i], 0
  if admitted == 1 and intent ~= PROBE and c.op ~= READ then
    if changed[key] and c.op == TAKE then c.verdict = c.check(states[key], c) end
    if c.verdict == FITS or c.mode == FORCE then
      local state = states[key]
      if c.op == RESET then state[1] = 0 else stamp = c.apply(state, c) or 0 end
      if (state[1] or 0) <= now then states[key] = {} end
      changed[key] = true
    end
  end
  local used, capacity, reset, oldest = c.read(states[key], c)
  reply = reply .. struct.pack('<dddddd', c.verdict, used, capacity, reset, oldest or reset, stamp)
end

-- Nothing is written until nothing can fail.
if intent == COMMIT then
  for key in pairs(changed) do
    local state = states[key]
    if not state[1] then
      redis.call('DEL', key)
    elseif state[1] == TOP then
      redis.call('SET', key, cmsgpack.pack(state))
    else
      redis.call('SET', key, cmsgpack.pack(state), 'PX', string.format('%d', state[1] - now + GRACE))
    end
  end
end
return reply
