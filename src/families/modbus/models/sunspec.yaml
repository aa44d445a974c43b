format: 1
protocol: modbus
model: SunSpec device
tried: >-
  Against pysunspec2, and against 21 register dumps that others have published, of SMA, Fronius, SolarEdge, Fimer, Solectria,
  OutBack and Enphase inverters and of Veris, Elkor and Accuenergy meters. Never against a real device.

poll: 2s
timeout: 2s

# The device says which points it has. `fieldbridge scan PORT --describe` prints them as an ordinary description.
points_from: sunspec
