// npm runs this before it packs a checkout or installs one from a git URL.
import { buildLibrary } from './lib/build.js';

buildLibrary();
