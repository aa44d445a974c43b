format: 1
protocol: modbus
model: SunSpec device
tried: >-
  Against pysunspec2, and against register dumps that owners have published of SMA, Fronius, SolarEdge, Fimer and OutBack
  inverters and of Veris, Elkor and Accuenergy meters. Never against a real device.

poll: 2s
timeout: 2s

# The device says which points it has. `fieldbridge scan PORT --describe` prints them as an ordinary description.
points_from: sunspec
