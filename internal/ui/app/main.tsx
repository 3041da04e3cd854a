import { render } from 'preact';
import { Shell } from './shell.js';
import './main.css';

render(<Shell />, document.body);
