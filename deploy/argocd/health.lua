-- Argo CD's health check for every flowgrant kind. It agrees with kstatus, and uses no Lua library.
local status = obj.status or {}
local conditions = status.conditions or {}

local function find(name)
  for i = 1, #conditions do
    if conditions[i].type == name then
      return conditions[i]
    end
  end
  return {}
end

local function health(verdict, condition)
  if condition.reason == nil then
    return { status = verdict, message = "waiting for flowgrant" }
  end
  return { status = verdict, message = condition.reason .. ": " .. (condition.message or "") }
end

local ready, drifted = find("Ready"), find("Drifted")
local current = status.observedGeneration == obj.metadata.generation

if obj.metadata.deletionTimestamp ~= nil then
  return health("Progressing", current and ready or {})
elseif obj.spec ~= nil and obj.spec.suspend == true then
  return { status = "Suspended", message = "only expiry, tenant limits and deletion write to the engine" }
elseif not current then
  return health("Progressing", {})
elseif find("Stalled").status == "True" then
  return health("Degraded", find("Stalled"))
elseif ready.status == "True" then
  -- Observe mode is there to report drift, so drift is no failure.
  return health("Healthy", drifted.status == "True" and drifted or ready)
end
return health("Progressing", ready)
