# One address for each gateway. Prometheus reads this file again when it changes.
- targets: ["127.0.0.1:8470"]

# A gateway on another host serves only TLS. Use the name in its certificate.
# - targets: ["boilers.plant.example:8470", "evaporators.plant.example:8470"]
#   labels:
#     __scheme__: https
