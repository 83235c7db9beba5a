name: softsplat
