format: 1
protocol: modbus
model: Unit without a register map
tried: It has nothing to try. It only shows that the unit answers, and takes raw frames.

points:
  # This is the register that a scan asks for. Any answer shows that the unit is there, even a refusal.
  holding_0: {type: sensor, holding: 0, enabled: false}
