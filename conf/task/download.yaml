name: download
url: https://cdn.who.int/media/docs/default-source/world-health-data-platform/mortality-raw-data/
files: null # all of them, or a list such as [mort_pop.zip,morticd10_part6.zip]
retries: 3
timeout: 60 # seconds of silence before an attempt is given up
refresh: false # fetch again the files that are already here; WHO revises them in place
