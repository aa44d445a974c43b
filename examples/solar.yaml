# A SunSpec inverter and its meter, with a power limit that ends by itself if the bridge stops.
# In Home Assistant's energy dashboard, choose "Solar Energy" as the production, and the meter's two totals as the grid.

mqtt:
  url: mqtt://127.0.0.1:1883

devices:
  solar:
    type: modbus
    model: sunspec
    port: tcp://192.168.0.60:502
    address: 1    # an SMA has 126, and a Kostal 71
    name: Solar
    poll: 5s
    points:
      # Fewer changes keep Home Assistant's database small.
      '*voltage*': {deadband: 1}
      '*frequency': {deadband: 0.05}
      meter_power: {name: Grid power}
      # Send 60 to power_limit_revert_time once. The inverter then drops a limit that is not renewed within a minute.
      power_limit_revert_time: {enabled: true}
      power_limit:
        enabled: true
        rewrite: 20s
        fail_safe: {value: 100, after: 5m}
