global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: tunegate
    file_sd_configs:
      - files: [targets.yml]
    # For gateways whose certificates come from the plant's own authority:
    # tls_config:
    #   ca_file: plant-ca.pem
