name: download
url: null # the source's own, or the folder of a mirror
files: null # WHO's twelve or Eurostat's usual two; or a list such as [mort_pop.zip] or [hlth_cd_aro]
retries: 3
timeout: 60 # seconds of silence before an attempt is given up
refresh: false # fetch again the files that are already here; the sources revise them in place
