-- Settles before the response leaves, so that its headers show the final cost.
local domain = $DOMAIN
local policy_headers = { $HEADERS }

local function metadata(handle, filter, ...)
  local value = handle:streamInfo():dynamicMetadata():get(filter)
  for _, key in ipairs({ ... }) do value = type(value) == "table" and value[key] or nil end
  return value
end

function envoy_on_response(handle)
  local receipt = metadata(handle, "envoy.filters.http.ratelimit", "receipt")
  if not receipt then return end
  local measures = {}
  for name, value in pairs({ $MEASURES }) do
    value = tonumber(value)
    if value and value >= 0 and value < 1e15 then
      measures[#measures + 1] = string.format('"%s":%.0f', name, math.ceil(value))
    end
  end
  local body = string.format('{"domain":"%s","receipt":"%s","status":%s,"measures":{%s}}',
    domain, receipt, handle:headers():get(":status"), table.concat(measures, ","))
  local call = { [":method"] = "POST", [":path"] = "/v1/settle", [":authority"] = "weir" }
  local settled = handle:httpCall("weir_http", call, body, $TIMEOUT)
  for _, name in ipairs(policy_headers) do
    if settled[name] then handle:headers():replace(name, settled[name]) end
  end
end
