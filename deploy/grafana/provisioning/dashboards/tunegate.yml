apiVersion: 1
providers:
  - name: tunegate
    folder: tunegate
    type: file
    options:
      path: /etc/grafana/dashboards
