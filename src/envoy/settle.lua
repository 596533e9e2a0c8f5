-- Settles before the response leaves, so that its headers show the final cost.
local domain = $DOMAIN
local policy_headers = { $HEADERS }
local RATE_LIMIT = "envoy.filters.http.ratelimit"

local function metadata(handle, filter, ...)
  local value = handle:streamInfo():dynamicMetadata():get(filter)
  for _, key in ipairs({ ... }) do value = type(value) == "table" and value[key] or nil end
  return value
end

-- The largest of a repeated header. Weir counts no further than 9e12.
local function amount(value)
  local largest = -1
  for part in string.gmatch(tostring(value), "[^,]+") do
    local number = tonumber(part)
    if number and number > largest then largest = number end
  end
  return largest >= 0 and math.min(largest, 9e12)
end

function envoy_on_response(handle)
  local receipt = metadata(handle, RATE_LIMIT, "receipt")
  if not receipt then return end
  local measures = {}
  local unreadable = false
  for name, value in pairs({ $MEASURES }) do
    value = amount(value)
    if value then measures[#measures + 1] = string.format('"%s":"%.15g"', name, value) end
    unreadable = unreadable or not value
  end
  -- Only the call at the stream's end can tell Weir of a figure that is no amount.
  if unreadable then return end
  local body = string.format(
    '{"domain":"%s","receipt":"%s","status":%s,"complete":true,"decimal_measures":{%s}}',
    domain, receipt, handle:headers():get(":status"), table.concat(measures, ","))
  local call = { [":method"] = "POST", [":path"] = "/v1/settle", [":authority"] = "weir" }
  local settled = handle:httpCall("weir_http", call, body, $TIMEOUT)
  -- While the receipt is there, the rate-limit filter settles it when the stream is done. That
  -- covers a client that leaves, and a failure of the call above.
  if settled[":status"] == "200" or settled[":status"] == "409" then
    handle:streamInfo():dynamicMetadata():set(RATE_LIMIT, "receipt", "")
  end
  for _, name in ipairs(policy_headers) do
    if settled[name] then handle:headers():replace(name, settled[name]) end
  end
end
