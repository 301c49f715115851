blueprint:
  name: fairfeeder readings and limits
  description: >-
    Sends your meter's power to fairfeeder, and holds a charger, an inverter and a battery to the
    limits that come back. It needs the fairfeeder package. Every input is optional. The entities
    that it sets are its own from then on, so let no other automation set them.
  domain: automation
  input:
    meter:
      name: Meter
      input:
        grid_power:
          name: Power at the meter
          description: Above 0 while you import. In W or kW, like all the sensors here.
          default: ""
          selector: &power_sensor
            entity:
              filter:
                domain: sensor
                device_class: power
        export_is_positive:
          name: That sensor is above 0 while you export
          default: false
          selector:
            boolean:
        export_power:
          name: Export, if it has a sensor of its own
          default: ""
          selector: *power_sensor
        pv_power:
          name: PV power
          default: ""
          selector: *power_sensor
        voltage:
          name: Voltage from phase to neutral
          default: ""
          selector:
            entity:
              filter:
                domain: sensor
                device_class: voltage
    charger:
      name: Charger
      input:
        charger_limit:
          name: Its limit, in A, W or kW
          default: ""
          selector: &number
            entity:
              filter:
                domain: [number, input_number]
        charger_phases:
          name: The phases that it charges on
          default: 3
          selector:
            number:
              min: 1
              max: 3
        charger_switch:
          name: The switch that pauses it
          description: Needed if its limit cannot be set to 0.
          default: ""
          selector:
            entity:
              filter:
                domain: [switch, input_boolean]
        charger_power:
          name: Its power
          default: ""
          selector: *power_sensor
        charger_name:
          name: Its name in the operator's devices file
          default: ""
          selector:
            text:
        other_devices:
          name: The power of your other devices
          description: A heat pump shares the limit with the charger.
          default: []
          selector:
            entity:
              multiple: true
              filter:
                domain: sensor
                device_class: power
    inverter:
      name: Inverter
      input:
        inverter_limit:
          name: Its limit, in W, kW or %
          default: ""
          selector: *number
        limits_production:
          name: That limits production, and not export
          description: Your own use is then added, if the meter and the PV power are given.
          default: true
          selector:
            boolean:
        inverter_kw:
          name: The power that 100% stands for
          default: 10
          selector:
            number:
              min: 0.1
              max: 1000
              step: 0.1
              mode: box
              unit_of_measurement: kW
    battery:
      name: Battery
      collapsed: true
      input:
        battery_power:
          name: Its power, above 0 while it charges
          default: ""
          selector: *power_sensor
        battery_name:
          name: Its name in the operator's devices file
          default: ""
          selector:
            text:
        battery_discharge:
          name: The least that it must discharge, in W or kW
          default: ""
          selector: *number
        battery_refill:
          name: The least that it must charge, in W or kW
          default: ""
          selector: *number

mode: queued
max: 3
max_exceeded: silent
triggers:
  - trigger: time_pattern
    seconds: /10
    id: clock
  - trigger: state
    entity_id:
      - sensor.fairfeeder_device_limit
      - sensor.fairfeeder_export_limit
      - sensor.fairfeeder_battery_discharge
      - sensor.fairfeeder_battery_refill

variables:
  grid_power: !input grid_power
  export_is_positive: !input export_is_positive
  export_power: !input export_power
  pv_power: !input pv_power
  voltage: !input voltage
  charger_limit: !input charger_limit
  charger_phases: !input charger_phases
  charger_switch: !input charger_switch
  charger_power: !input charger_power
  charger_name: !input charger_name
  other_devices: !input other_devices
  inverter_limit: !input inverter_limit
  limits_production: !input limits_production
  inverter_kw: !input inverter_kw
  battery_power: !input battery_power
  battery_name: !input battery_name
  battery_discharge: !input battery_discharge
  battery_refill: !input battery_refill

actions:
  - variables:
      kw_per_unit: >-
        {{ {'W': 0.001, 'kW': 1, 'A': 0.23 * charger_phases, '%': inverter_kw / 100} }}
      # By sensor. One that is unavailable, or in another unit, is left out.
      kw: >-
        {% set found = namespace(kw={}) %}
        {% for sensor in [grid_power, export_power, pv_power, charger_power, battery_power] + other_devices
           if sensor and states(sensor) | is_number and state_attr(sensor, 'unit_of_measurement') in ['W', 'kW'] %}
          {% set value = states(sensor) | float * kw_per_unit[state_attr(sensor, 'unit_of_measurement')] %}
          {% set found.kw = dict(found.kw, **{sensor: value | round(3)}) %}
        {% endfor %}
        {{ found.kw }}
      net_kw: >-
        {{ kw[grid_power] * (-1 if export_is_positive else 1) - kw.get(export_power, 0) | abs
           if grid_power in kw and (export_power in kw or not export_power) else none }}
      own_use_kw: >-
        {{ [net_kw + kw[pv_power], 0] | max
           if limits_production and net_kw is not none and pv_power in kw else 0 }}
      charger_kw: >-
        {% set drawn = ([battery_power] + other_devices) | select('in', kw) | map('string') | list %}
        {% set others = kw.items() | selectattr(0, 'in', drawn) | map(attribute=1) | select('gt', 0) | sum %}
        {{ [states('sensor.fairfeeder_device_limit') | float(0) - others, 0] | max }}
      wanted_kw:
        - ["{{ charger_limit }}", "{{ charger_kw }}"]
        - ["{{ inverter_limit }}", "{{ states('sensor.fairfeeder_export_limit') | float(0) + own_use_kw }}"]
        - ["{{ battery_discharge }}", "{{ states('sensor.fairfeeder_battery_discharge') | float(0) }}"]
        - ["{{ battery_refill }}", "{{ states('sensor.fairfeeder_battery_refill') | float(0) }}"]

  - alias: Set each limit
    repeat:
      for_each: "{{ wanted_kw | selectattr(0) | list if has_value('sensor.fairfeeder_device_limit') else [] }}"
      sequence:
        - variables:
            entity: "{{ repeat.item[0] }}"
            unit: "{{ state_attr(entity, 'unit_of_measurement') }}"
        - condition: "{{ states(entity) | is_number }}"
        - if: "{{ unit not in kw_per_unit }}"
          then:
            - action: persistent_notification.create
              data:
                notification_id: "fairfeeder_{{ entity }}"
                message: "fairfeeder cannot set {{ entity }}. Its unit must be A, W, kW or %."
        - condition: "{{ unit in kw_per_unit }}"
        - variables:
            lowest: "{{ state_attr(entity, 'min') }}"
            highest: "{{ state_attr(entity, 'max') }}"
            step: "{{ state_attr(entity, 'step') or 1 }}"
            exact: "{{ repeat.item[1] / kw_per_unit[unit] }}"
            # A limit is rounded down, and a call on the battery up.
            is_call: "{{ entity in [battery_discharge, battery_refill] }}"
            steps: "{{ (exact / step) | round(6) | round(0, 'ceil' if is_call else 'floor') }}"
            # No car charges on less than 6 A.
            can_run: >-
              {{ steps * step >= lowest and (entity != charger_limit or (steps > 0 and (unit != 'A' or exact >= 5.999))) }}
            value: "{{ [[steps * step if can_run else 0, lowest] | max, highest] | min | round(6) }}"
            rise: "{{ value - states(entity) | float }}"
        # Some inverters keep each setting in flash memory, so a small rise is not worth a write.
        - if: "{{ rise < 0 or rise >= 0.02 * highest or (rise > 0 and (is_call or value == highest)) }}"
          then:
            - action: "{{ entity.split('.')[0] }}.set_value"
              continue_on_error: true
              target:
                entity_id: "{{ entity }}"
              data:
                value: "{{ value }}"
        - if: >-
            {{ entity == charger_limit and charger_switch != '' and is_state(charger_switch, 'off' if can_run else 'on') }}
          then:
            - action: "homeassistant.turn_{{ 'on' if can_run else 'off' }}"
              continue_on_error: true
              target:
                entity_id: "{{ charger_switch }}"

  - condition: "{{ trigger.id == 'clock' and net_kw is not none }}"
  - action: rest_command.fairfeeder_send_reading
    continue_on_error: true
    response_variable: reply
    data:
      reading: >-
        {% set named = namespace(kw={}) %}
        {% for name, sensor in [(charger_name, charger_power), (battery_name, battery_power)] if name and sensor in kw %}
          {% set named.kw = dict(named.kw, **{name | string: kw[sensor]}) %}
        {% endfor %}
        {{ {'power_kw': net_kw | round(3), 'pv_kw': kw.get(pv_power), 'devices': named.kw,
            'voltage_v': states(voltage) | float(none) if voltage else none} }}
  # Home Assistant would only log a refusal.
  - if: "{{ reply is defined and reply.status in [401, 403, 422] and reply.content is mapping }}"
    then:
      - action: persistent_notification.create
        data:
          notification_id: fairfeeder_reading
          message: "fairfeeder refuses your readings. {{ reply.content.detail }}"
  - if: "{{ reply is defined and reply.status == 200 }}"
    then:
      - action: persistent_notification.dismiss
        data:
          notification_id: fairfeeder_reading
