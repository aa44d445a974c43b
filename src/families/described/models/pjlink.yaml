format: 1
model: PJLink projector
tried: Against the emulator in the pjlink-advance package, and compared with projectors' manuals and owners' logs. Never against a real projector.

# The port is tcp://HOST:4352. The projector must have no PJLink password, because a description cannot express that login.
poll: 2s
timeout: 3s                         # the standard allows a projector 2 s
send: {start: "%1", end: "\r"}
receive: {end: "\r", ignore_case: true}    # some projectors answer in lower case
connect: [{reply: PJLINK 0}]
refused: ["%1{_}=ERR{_}"]

reads:
  - {ask: "POWR ?", reply: "%1POWR={power}"}
  # These points have no value in standby.
  - {ask: "INPT ?", reply: "%1INPT={input}", unknown: ["%1INPT=ERR3"]}
  - {ask: "AVMT ?", reply: "%1AVMT={mute}", unknown: ["%1AVMT=ERR3"]}
  - {ask: "LAMP ?", reply: "%1LAMP={lamp_hours} {...}", poll: 10m}
  - {ask: "ERST ?", reply: "%1ERST={fan_problem:1}{lamp_problem:1}{temperature_problem:1}{_:3}", poll: 1m}

points:
  power:
    type: switch
    values: {"ON": ["1", "3"], "OFF": ["0", "2"]}    # 3 is warming up, and 2 cooling down
    write: "POWR {}"
    ack: "%1POWR=OK"
  state: {type: sensor, from: power, values: {standby: "0", "on": "1", cooling: "2", warming: "3"}}
  input:
    type: select
    # Which socket has which number differs by model. The log names a number that is not here.
    values: {RGB 1: "11", RGB 2: "12", RGB 3: "13", Video: "21", Video 2: "22", Video 3: "23", HDMI 1: "31", HDMI 2: "32",
      Digital 3: "33", Storage: "41", Network: "51"}
    write: "INPT {}"
    ack: "%1INPT=OK"
  mute:
    type: switch
    values: {"ON": ["31", "11", "21"], "OFF": ["30", "10", "20"]}
    write: "AVMT {}"
    ack: "%1AVMT=OK"
  lamp_hours: {type: sensor, unit: h, device_class: duration, entity_category: diagnostic}
  fan_problem: &problem
    type: binary_sensor
    values: {"ON": ["1", "2"], "OFF": "0"}
    device_class: problem
    entity_category: diagnostic
  lamp_problem: *problem
  temperature_problem: *problem

examples:
  - {reply: "%1POWR=0\r", values: {power: "OFF", state: standby}}
  - {reply: "%1powr=1\r", values: {power: "ON"}}
  - {reply: "%1POWR=3\r", values: {power: "ON", state: warming}}
  - {reply: "%1INPT=31\r", values: {input: HDMI 1}}
  - {reply: "%1INPT=ERR3\r", values: {input: null}}
  - {reply: "%1AVMT=20\r", values: {mute: "OFF"}}
  - {reply: "%1LAMP=1234 1\r", values: {lamp_hours: 1234}}
  - {reply: "%1ERST=020000\r", values: {fan_problem: "OFF", lamp_problem: "ON"}}
