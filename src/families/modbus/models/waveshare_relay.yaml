format: 1
protocol: modbus
model: Modbus RTU Relay
manufacturer: Waveshare
tried: Against the frames in its maker's wiki. Never against a real board.

# For a board with more than 8 relays, enable the rest under `points:`.
# It is not known whether a later command cancels a running timer, so the timers are not `replaceable`.
points:
  relay_1: {type: switch, coil: 0, timer: {coil: 0x0200, unit: 100ms, longest: 3276s}}
  relay_2: {type: switch, coil: 1, timer: {coil: 0x0201, unit: 100ms, longest: 3276s}}
  relay_3: {type: switch, coil: 2, timer: {coil: 0x0202, unit: 100ms, longest: 3276s}}
  relay_4: {type: switch, coil: 3, timer: {coil: 0x0203, unit: 100ms, longest: 3276s}}
  relay_5: {type: switch, coil: 4, timer: {coil: 0x0204, unit: 100ms, longest: 3276s}}
  relay_6: {type: switch, coil: 5, timer: {coil: 0x0205, unit: 100ms, longest: 3276s}}
  relay_7: {type: switch, coil: 6, timer: {coil: 0x0206, unit: 100ms, longest: 3276s}}
  relay_8: {type: switch, coil: 7, timer: {coil: 0x0207, unit: 100ms, longest: 3276s}}
  relay_9: {type: switch, coil: 8, timer: {coil: 0x0208, unit: 100ms, longest: 3276s}, enabled: false}
  relay_10: {type: switch, coil: 9, timer: {coil: 0x0209, unit: 100ms, longest: 3276s}, enabled: false}
  relay_11: {type: switch, coil: 10, timer: {coil: 0x020A, unit: 100ms, longest: 3276s}, enabled: false}
  relay_12: {type: switch, coil: 11, timer: {coil: 0x020B, unit: 100ms, longest: 3276s}, enabled: false}
  relay_13: {type: switch, coil: 12, timer: {coil: 0x020C, unit: 100ms, longest: 3276s}, enabled: false}
  relay_14: {type: switch, coil: 13, timer: {coil: 0x020D, unit: 100ms, longest: 3276s}, enabled: false}
  relay_15: {type: switch, coil: 14, timer: {coil: 0x020E, unit: 100ms, longest: 3276s}, enabled: false}
  relay_16: {type: switch, coil: 15, timer: {coil: 0x020F, unit: 100ms, longest: 3276s}, enabled: false}
  relay_17: {type: switch, coil: 16, timer: {coil: 0x0210, unit: 100ms, longest: 3276s}, enabled: false}
  relay_18: {type: switch, coil: 17, timer: {coil: 0x0211, unit: 100ms, longest: 3276s}, enabled: false}
  relay_19: {type: switch, coil: 18, timer: {coil: 0x0212, unit: 100ms, longest: 3276s}, enabled: false}
  relay_20: {type: switch, coil: 19, timer: {coil: 0x0213, unit: 100ms, longest: 3276s}, enabled: false}
  relay_21: {type: switch, coil: 20, timer: {coil: 0x0214, unit: 100ms, longest: 3276s}, enabled: false}
  relay_22: {type: switch, coil: 21, timer: {coil: 0x0215, unit: 100ms, longest: 3276s}, enabled: false}
  relay_23: {type: switch, coil: 22, timer: {coil: 0x0216, unit: 100ms, longest: 3276s}, enabled: false}
  relay_24: {type: switch, coil: 23, timer: {coil: 0x0217, unit: 100ms, longest: 3276s}, enabled: false}
  relay_25: {type: switch, coil: 24, timer: {coil: 0x0218, unit: 100ms, longest: 3276s}, enabled: false}
  relay_26: {type: switch, coil: 25, timer: {coil: 0x0219, unit: 100ms, longest: 3276s}, enabled: false}
  relay_27: {type: switch, coil: 26, timer: {coil: 0x021A, unit: 100ms, longest: 3276s}, enabled: false}
  relay_28: {type: switch, coil: 27, timer: {coil: 0x021B, unit: 100ms, longest: 3276s}, enabled: false}
  relay_29: {type: switch, coil: 28, timer: {coil: 0x021C, unit: 100ms, longest: 3276s}, enabled: false}
  relay_30: {type: switch, coil: 29, timer: {coil: 0x021D, unit: 100ms, longest: 3276s}, enabled: false}
  relay_31: {type: switch, coil: 30, timer: {coil: 0x021E, unit: 100ms, longest: 3276s}, enabled: false}
  relay_32: {type: switch, coil: 31, timer: {coil: 0x021F, unit: 100ms, longest: 3276s}, enabled: false}
