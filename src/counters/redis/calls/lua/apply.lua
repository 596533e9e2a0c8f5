-- Millionths as whole units. Past 2^53 they arrive rounded, but by far less than a unit.
local function units(millionths, round)
  if millionths == TOP then return TOP end
  return millionths > TOP and floor(millionths / MILLION + 0.5) or round(millionths / MILLION)
end

-- Use is rounded up and grants down, so that the change never admits more.
local function state_to_whole_units(kind, s)
  if not s[1] then return end
  if kind == HOLD then
    for i = 2, #s do s[i][3] = ceil(s[i][3] / MILLION) end
  elseif kind == SLIDING then
    s[2] = 0
    for i = 4, #s, 2 do
      s[i] = ceil(s[i] / MILLION)
      s[2] = s[2] + s[i]
    end
  elseif kind == BUCKET then
    s[2], s[4] = ceil(s[2] / MILLION), 0
  else
    s[2], s[3] = ceil(s[2] / MILLION), floor(s[3] / MILLION)
  end
end

local function charge_to_whole_units(kind)
  unit, a, amount = 1, units(a, floor), units(amount, op == GRANT and floor or ceil)
  if op == TAKE then need = units(need, ceil) end
  if kind == BUCKET then b = units(b, floor) elseif kind == ALLOWANCE then c = units(c, floor) end
end

local number, reply_life, first_key, batches, offset = read_fields('<ddHH', packed)
local stored, reply_key = redis.call('MGET', unpack(KEYS, first_key)), KEYS[#KEYS]

-- A call with no batches asks what became of the call with its number, and keeps that one from
-- running if it has not.
local latest = stored[#stored]
local latest_number = latest and read_fields('<d', latest) or 0
if latest_number >= number then return latest_number == number and latest:sub(9) or '' end

local builders, machines = {bucket, window, sliding, allowance, hold, once, balance, ban}, {}
-- By position in `stored`. `changed` has the time of the latest change.
local states, in_whole_units, changed = {}, {}, {}
local intent, key, terms, kind, scale, s, check, apply, read, correct_clock
local terms_in_hand

-- Takes up the charge that has `key` and `terms`, with its state and its machine.
local function take_up()
  if terms ~= terms_in_hand then
    local after
    kind, scale, mode, op, amount, need, a, b, c, d, e, after = read_fields('<BBBBddddddd', ARGV[2], terms)
    if kind == HOLD or kind == BAN then more = read_fields('c32', ARGV[2], after) end
    if kind == BALANCE then more = read_fields('<d', ARGV[2], after) end
    local machine = machines[kind]
    if not machine then
      machine = {builders[kind]()}
      machines[kind] = machine
    end
    check, apply, read, correct_clock = machine[1], machine[2], machine[3], machine[4]
    terms_in_hand, unit = terms, MILLION
  end

  s = states[key]
  if not s then
    if stored[key] then s, in_whole_units[key] = cmsgpack.unpack(stored[key]) else s = {} end
    states[key] = s
  end
  if s[1] and s[1] <= now then s = {} end
  -- A copy, since later batches of this call must not see what a dry run did.
  if s[1] and intent == DRY_RUN then s = cmsgpack.unpack(cmsgpack.pack(s)) end
  if s[1] and correct_clock and intent ~= REPLAY and correct_clock(s) and intent ~= DRY_RUN then changed[key] = now end

  -- A state goes over to whole units when its limit, or its use, is too large for millionths.
  local is_in_whole_units = s[1] and in_whole_units[key]
  if is_in_whole_units or scale == LARGE
      or scale == WHOLE and kind ~= HOLD and amount + (s[op == GRANT and 3 or 2] or 0) > LARGEST_FINE then
    if not is_in_whole_units then
      s = s[1] and cmsgpack.unpack(cmsgpack.pack(s)) or s
      state_to_whole_units(kind, s)
    end
    charge_to_whole_units(kind)
    terms_in_hand = nil
  end
end

local time = redis.call('TIME')
time = time[1] * 1000 + time[2] / 1000
local reply, length, verdicts = {}, 0, {}
for _ = 1, batches do
  -- A batch has at least one charge, and each takes six bytes.
  local deadline, count, verdict
  now, deadline, intent, count, key, terms, offset = read_fields('<ddBHHI', packed, offset)
  local before = offset - 12
  offset = offset + 6 * (count - 1)
  length = length + 1
  if time > deadline then
    -- Its caller has given up, and answered without it.
    reply[length] = '\2'
  else
    -- Every charge is checked before any lands, which is what makes the batch all or none.
    local admitted = true
    for i = 1, count do
      if i > 1 then key, terms = read_fields('<HI', packed, before + 6 * i) end
      take_up()
      verdict = op == TAKE and check(s) or FITS
      if verdict ~= FITS and mode == ENFORCE then admitted = false end
      verdicts[i] = verdict
    end
    reply[length] = admitted and '\1' or '\0'
    for i = 1, count do
      local refund_tag, overage_change = 0, 0
      if count > 1 then
        verdict, key, terms = verdicts[i], read_fields('<HI', packed, before + 6 * i)
        take_up()
      end
      if admitted and intent ~= PROBE and op ~= READ then
        -- An earlier charge of the batch may have named the same key.
        if i > 1 and op == TAKE and mode ~= ENFORCE and changed[key] then verdict = check(s) end
        if verdict == FITS or mode == FORCE then
          if op == RESET then s[1] = 0 else refund_tag, overage_change = apply(s) end
          if (s[1] or 0) <= now then s = {} end
          if intent ~= DRY_RUN then states[key], in_whole_units[key], changed[key] = s, unit == 1, now end
        end
      end
      local used, capacity, reset, oldest, overage = read(s)
      length = length + 1
      reply[length] = write_fields('<ddddddd', verdict, used, capacity, reset, oldest or reset, refund_tag or 0, unit)
      if overage then reply[length] = reply[length] .. write_fields('<dd', overage, overage_change) end
    end
  end
end
reply = table.concat(reply)

-- Nothing is written until nothing can fail. Out of memory, Redis refuses only a first write.
if batches == 0 or next(changed) then
  redis.call('SET', reply_key, write_fields('<d', number) .. reply, 'PX', reply_life)
end
for position, at in pairs(changed) do
  local name, state = KEYS[first_key + position - 1], states[position]
  local value = state[1] and (in_whole_units[position] and cmsgpack.pack(state, true) or cmsgpack.pack(state))
  if not value then
    redis.call('DEL', name)
  elseif state[1] == TOP then
    redis.call('SET', name, value)
  else
    redis.call('SET', name, value, 'PX', string.format('%d', state[1] - at + GRACE))
  end
end
return reply
