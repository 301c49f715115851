# A Home Assistant package: your prices and limits as sensors. It needs no editing.
# Its addresses and its token are in secrets.yaml.

rest_command:
  fairfeeder_get_plan:
    url: !secret fairfeeder_plan_url
    headers:
      Authorization: !secret fairfeeder_token
    timeout: 5
  fairfeeder_send_reading:
    url: !secret fairfeeder_readings_url
    method: post
    headers:
      Authorization: !secret fairfeeder_token
    content_type: application/json
    payload: "{{ reading | to_json }}"
    timeout: 5
  fairfeeder_report:
    url: !secret fairfeeder_device_url
    method: put
    headers:
      Authorization: !secret fairfeeder_token
    content_type: application/json
    payload: "{{ report | to_json }}"

template:
  # An interval may be amended just after it starts, so this asks all the time.
  - triggers:
      - trigger: time_pattern
        seconds: /10
      - trigger: homeassistant
        event: start
    actions:
      - action: rest_command.fairfeeder_get_plan
        continue_on_error: true
        response_variable: reply
      - variables:
          is_answered: "{{ reply is defined and reply.status == 200 and reply.content is mapping }}"
          has_no_plan: >-
            {{ reply is defined and reply.content is mapping and reply.content.get('code') == 'no_plan' }}
          # With no answer, the last one holds: its live limits until they expire, and then its plan.
          # A row is an interval's start and end, two prices and three limits.
          intervals: >-
            {% if is_answered %}
              {% set kept = namespace(rows=[]) %}
              {% for each in reply.content.intervals[:144] %}
                {% set kept.rows = kept.rows + [[
                  as_timestamp(each.start) | int, as_timestamp(each.end) | int,
                  each.import_price | round(5), each.export_price | round(5),
                  each.device_limit_kw, each.import_limit_kw, each.export_limit_kw]] %}
              {% endfor %}
              {{ kept.rows }}
            {% else %}
              {{ [] if has_no_plan else state_attr('sensor.fairfeeder_plan', 'intervals') or [] }}
            {% endif %}
          live: >-
            {% if is_answered %}
              {% set told = reply.content.now %}
              {{ [as_timestamp(told.valid_until), told.device_limit_kw, told.import_limit_kw,
                  told.export_limit_kw, told.discharge_kw, told.refill_kw] if told and told.live else [] }}
            {% else %}
              {{ state_attr('binary_sensor.fairfeeder_live', 'limits') or [] }}
            {% endif %}
          planned: >-
            {% set second = as_timestamp(now()) %}
            {{ intervals | selectattr(0, 'le', second) | selectattr(1, 'gt', second) | first | default([]) }}
          is_live: "{{ live != [] and as_timestamp(now()) < live[0] }}"
          # No limit is shown as 100 kW, so that each sensor is always a number.
          limits: >-
            {% set kw = namespace(each=[]) %}
            {% for limit in (live[1:4] if is_live else planned[4:7] or [none] * 3) %}
              {% set kw.each = kw.each + [100 if limit is none else limit] %}
            {% endfor %}
            {{ kw.each }}
    sensor:
      - name: fairfeeder plan
        unique_id: fairfeeder_plan
        device_class: timestamp
        state: "{{ as_datetime(intervals[-1][1]) if intervals else none }}"
        attributes:
          intervals: "{{ intervals }}"
      - name: fairfeeder import price
        unique_id: fairfeeder_import_price
        unit_of_measurement: !secret fairfeeder_price_unit
        state_class: measurement
        state: "{{ planned[2] if planned else none }}"
      - name: fairfeeder export price
        unique_id: fairfeeder_export_price
        unit_of_measurement: !secret fairfeeder_price_unit
        state_class: measurement
        state: "{{ planned[3] if planned else none }}"
      - name: fairfeeder device limit
        unique_id: fairfeeder_device_limit
        state: "{{ limits[0] }}"
        <<: &power
          unit_of_measurement: kW
          device_class: power
          state_class: measurement
      - name: fairfeeder import limit
        unique_id: fairfeeder_import_limit
        state: "{{ limits[1] }}"
        <<: *power
      - name: fairfeeder export limit
        unique_id: fairfeeder_export_limit
        state: "{{ limits[2] }}"
        <<: *power
      - name: fairfeeder battery discharge
        unique_id: fairfeeder_battery_discharge
        state: "{{ live[4] if is_live else 0 }}"
        <<: *power
      - name: fairfeeder battery refill
        unique_id: fairfeeder_battery_refill
        state: "{{ live[5] if is_live else 0 }}"
        <<: *power
    binary_sensor:
      - name: fairfeeder live
        unique_id: fairfeeder_live
        state: "{{ is_live }}"
        attributes:
          limits: "{{ live if is_live else [] }}"
      - name: fairfeeder connection
        unique_id: fairfeeder_connection
        device_class: connectivity
        state: "{{ is_answered or has_no_plan }}"
