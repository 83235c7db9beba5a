name: cain
