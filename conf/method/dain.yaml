name: dain
