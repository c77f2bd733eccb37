// Writes this machine's build of the addon to prebuilds/.
import { jobs, preferLocalHeaders } from './lib/build.js';
import { run, tool } from './lib/shell.js';

preferLocalHeaders();
process.env.JOBS = String(jobs);
run([tool('prebuildify'), '--napi', '--strip', '--tag-libc', '--target', `node@${process.versions.node}`]);
