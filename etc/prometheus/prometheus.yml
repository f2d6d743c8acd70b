global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: rsvpd
    honor_labels: true      # a lab gives all its routers at one address, each as an instance
    static_configs:
      - targets: ["127.0.0.1:9946"]
