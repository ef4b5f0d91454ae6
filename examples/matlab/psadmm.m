function [x, x0, llr] = psadmm(t, H, r, n0, qam, layers)
%PSADMM Reference PS-ADMM detector that runs an exported table or bank, in MATLAB or Octave.
%   t = load('table.mat');               % from: unfolded-export table=table.json output=table.mat
%   [x, x0, llr] = psadmm(t, H, r, n0);  % H is B x U, and r is B x T.
%   The parts of the sent symbols are odd integers. The noise variance n0 is optional, but the
%   table's factors by SNR and the LLRs need it.
%   x holds the decided symbols (U x T), and x0 the estimates before slicing. llr is U x T x 2Q,
%   and holds log P(1)/P(0) in the order of 3GPP TS 38.211.
%
%   A table serves its own number of users or fewer. Of a bank, the one with the fewest users that
%   serves H is taken. If the bank has several orders or depths, call psadmm(t, H, r, n0, qam, layers),
%   where [] leaves one open.

if nargin < 4 || isempty(n0), n0 = 0; end
if nargin < 5, qam = []; end
if nargin < 6, layers = []; end
if nargout > 2 && nargin < 4
    error('psadmm:noise', 'LLRs need the noise variance. Call psadmm(t, H, r, n0).');
end
if size(r, 1) ~= size(H, 1)
    error('psadmm:size', 'H has %d rows, so r must be %d x T.', size(H, 1), size(H, 1));
end
t = select(t, size(H), qam, layers);
sections = struct();
if isfield(t, 'sections'), sections = jsondecode(t.sections); end

power = mean(abs(H(:)) .^ 2) + ~any(H(:));
H = H / sqrt(power);
r = r / sqrt(power);
n0 = n0 / power;
[rho_factor, alpha_factor, c] = at_snr(t, sections, n0);
unit = 1 / power ^ strcmp(t.normalize, 'none');
[layers, Q] = size(t.alpha);
G = H' * H;
matched = H' * r;

[~, ~, shared] = unique(t.rho);  % Layers that have the same rho share one inverse.
inverses = cell(layers, 1);
x0 = zeros(size(matched));
y = x0;
s = x0;
xq = zeros([size(matched), Q]);
for k = 1:layers
    rho = t.rho(k) * rho_factor * unit;
    alpha = t.alpha(k, :) * alpha_factor * unit;
    for q = 1:Q
        w = 2 ^ (q - 1);
        others = s - w * xq(:, :, q);
        xq(:, :, q) = clip(w / (w ^ 2 * rho - alpha(q)) * (rho * (x0 - others) + y), 1);
        s = others + w * xq(:, :, q);
    end
    if isempty(inverses{shared(k)}), inverses{shared(k)} = inv(G + rho * eye(size(G))); end
    x0 = inverses{shared(k)} * (matched + rho * s - y);
    y = y + rho * (x0 - s);
end
x = slice(x0, Q);
if nargout < 3, return; end

% The demapper of unfolded/models/ps_admm/README.md.
if isfield(sections, 'demapper_shares_inverse') && sections.demapper_shares_inverse
    shift = rho;
    W = inverses{shared(layers)};
else
    shift = c.rho_scale * max(n0 / energy(t), 1e-4);
    W = inv(G + shift * eye(size(G)));
end
active = real(diag(G)) > 1e-12;
prior = active .* (c.symbol_weight * s + c.estimate_weight * x0 + c.dual_weight * y / rho);
bias = max(active .* real(diag(W * G)), 1e-6);
correction = active .* (W * (matched - G * prior)) ./ bias;
estimate = prior + correction;
variance = c.noise_weight * n0 * max(active .* real(diag(W * G * W)), 1e-9) ./ bias .^ 2 ...
           + c.correction_weight * mean(abs(correction) .^ 2, 1);
B = t.antennas;
excess = sum(abs(r - H * slice(estimate, Q)) .^ 2, 1) / (max(n0, 1e-4) * (B + 3 * sqrt(B))) - 1;
least = (1 - n0 / B / check_below(t, sections)) * min(max(excess, 0), 1);
llr = demap(estimate, max(max(variance, least), 1e-6), Q);
end

function t = select(file, sizes, qam, layers)
% The table of a file that serves an H of these sizes. A bank's variables are KEY__NAME.
keys = regexp(fieldnames(file), '^.*__(?=alpha$)', 'match', 'once');
tables = {file};
if ~isfield(file, 'alpha')
    tables = cellfun(@(key) with_prefix(file, key), keys(~cellfun(@isempty, keys)), ...
                     'UniformOutput', false);
end
tables = tables(cellfun(@(t) isfield(t, 'normalize'), tables));  % Those of PS-ADMM
found = zeros(numel(tables), 4);
for i = 1:numel(tables)
    found(i, :) = [tables{i}.antennas, tables{i}.users, tables{i}.qam, numel(tables{i}.rho)];
end
fits = found(:, 1) == sizes(1) & found(:, 2) >= sizes(2);
if ~isempty(qam), fits = fits & found(:, 3) == qam; end
if ~isempty(layers), fits = fits & found(:, 4) == layers; end
if ~any(fits)
    error('psadmm:size', 'No table serves H of %d x %d. Export one. The file has:%s', sizes(1), ...
          sizes(2), sprintf(' %dx%d %d-QAM with %d layers;', found'));
elseif size(unique(found(fits, 3:4), 'rows'), 1) > 1
    error('psadmm:ambiguous', ['The bank has several orders or depths. ', ...
                               'Call psadmm(t, H, r, n0, qam, layers).']);
end
t = tables{find(fits & found(:, 2) == min(found(fits, 2)), 1)};
end

function t = with_prefix(file, key)
names = fieldnames(file);
for name = names(strncmp(names, key, numel(key)))'
    t.(name{1}(numel(key) + 1:end)) = file.(name{1});
end
end

function [rho_factor, alpha_factor, c] = at_snr(t, sections, n0)
% The factors of the penalties, and the demapper's coefficients c, for N0 at unit channel power.
names = {'symbol_weight', 'estimate_weight', 'dual_weight', ...
         'rho_scale', 'noise_weight', 'correction_weight'};
row = @(s, prefix) cell2mat(cellfun(@(n) s.([prefix, n])(:), names, 'UniformOutput', false));
[rho_factor, alpha_factor] = deal(1);
if isfield(sections, 'by_snr') && n0 > 0
    s = sections.by_snr;
    curves = [row(s, ''), s.rho_factor(:), s.alpha_factor(:) ./ s.rho_factor(:)];
    curves(:, 4:7) = log(curves(:, 4:7));
    if size(curves, 1) > 1
        snr_db = 10 * log10(t.users * energy(t) / n0);  % It counts the table's users.
        curves = interp1(s.snr_db(:), curves, min(max(snr_db, s.snr_db(1)), s.snr_db(end)));
    end
    values = [curves(1:3), exp(curves(4:6))];
    rho_factor = exp(curves(7));
    alpha_factor = rho_factor * curves(8);
else
    values = [0, 0.9, -0.4, 5, 1.5, 0.01];
    if isfield(t, 'readout_rho_scale'), values = row(t, 'readout_'); end
    if isfield(sections, 'quiet_readout')
        quiet = row(sections.quiet_readout, '');
        w = 1 - 1 / (1 + (sections.quiet_readout.below / max(n0 / t.antennas, 1e-6)) ^ 8);
        scale = values(4) * (quiet(4) / values(4)) ^ w;
        values = values + w * (quiet - values);
        values(4) = scale;
    end
end
c = cell2struct(num2cell(values), names, 2);
end

function below = check_below(t, sections)
% The N0 / B below which the demapper checks its decisions.
below = 1e-3;
if isfield(sections, 'training') && isfield(sections.training, 'snr_db')
    highest = max(sections.training.snr_db);
    if isfield(sections.training, 'validation_snr_db')
        highest = min(highest, sections.training.validation_snr_db + 5);
    end
    n0 = t.users * energy(t) / 10 ^ (highest / 10);
    below = n0 / t.antennas / (1 + 3 / sqrt(t.antennas * t.users));
end
end

function llr = demap(estimate, variance, Q)
levels = reshape(1 - 2 ^ Q:2:2 ^ Q - 1, 1, 1, []);
log_sum = @(v) max(v, [], 3) + log(sum(exp(v - max(v, [], 3)), 3));
parts = {real(estimate), imag(estimate)};
llr = zeros([size(estimate), 2 * Q]);
for part = 1:2
    likelihood = -(parts{part} - levels) .^ 2 ./ variance;
    folded = levels(:);  % Bit q of a level is 1 where this is negative.
    for q = 1:Q
        llr(:, :, 2 * q - 2 + part) = log_sum(likelihood(:, :, folded < 0)) ...
                                      - log_sum(likelihood(:, :, folded > 0));
        folded = 2 ^ (Q - q) - abs(folded);
    end
end
end

function v = clip(v, limit)
v = min(max(real(v), -limit), limit) + 1i * min(max(imag(v), -limit), limit);
end

function x = slice(v, Q)
x = clip(2 * floor(v / 2) + 1 + 1i, 2 ^ Q - 1);
end

function Es = energy(t)
Es = 2 * (t.qam - 1) / 3;
end
