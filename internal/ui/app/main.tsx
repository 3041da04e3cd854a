import { render } from 'preact';
import { Shell } from './shell/shell.js';
import './styles/base.css';
import './styles/shell.css';
import './styles/content.css';
import './styles/forms.css';

render(<Shell />, document.body);
