function [x, x0] = psadmm(t, H, r, n0)
%PSADMM Reference PS-ADMM detector that runs an exported table, in MATLAB or Octave.
%   t = load('table.mat');        % from: unfolded-export table=table.json output=table.mat
%   [x, x0] = psadmm(t, H, r, n0);  % H is B x U and r is B x T. The noise variance is optional.
%   The parts of the sent symbols are odd integers. With n0, the table's factors by SNR apply.
%   x holds the decided symbols (U x T), and x0 the estimates before slicing.

if ~isequal(size(H), [t.antennas, t.users]) || size(r, 1) ~= t.antennas
    error('psadmm:size', 'The table needs H of %d x %d and r of %d x T.', ...
          t.antennas, t.users, t.antennas);
end
if nargin > 3 && n0 > 0
    t = at_snr(t, H, n0);
end
if strcmp(t.normalize, 'matrix') && any(H(:))
    scale = sqrt(mean(abs(H(:)) .^ 2));
    H = H / scale;
    r = r / scale;
end
clip = @(v, c) min(max(real(v), -c), c) + 1i * min(max(imag(v), -c), c);
[layers, Q] = size(t.alpha);
[V, lambda] = eig((H' * H + (H' * H)') / 2, 'vector');
matched = H' * r;

x0 = zeros(size(matched));
y = x0;
s = x0;
xq = zeros([size(matched), Q]);
for k = 1:layers
    rho = t.rho(k);
    for q = 1:Q
        w = 2 ^ (q - 1);
        others = s - w * xq(:, :, q);
        xq(:, :, q) = clip(w / (w ^ 2 * rho - t.alpha(k, q)) * (rho * (x0 - others) + y), 1);
        s = others + w * xq(:, :, q);
    end
    x0 = V * ((V' * (matched + rho * s - y)) ./ (max(lambda, 0) + rho));
    y = y + rho * (x0 - s);
end
x = clip(2 * floor(x0 / 2) + 1 + 1i, 2 ^ Q - 1);
end

function t = at_snr(t, H, n0)
% Scales rho and alpha by the section by_snr, if the table has it.
if ~isfield(t, 'sections') || ~isfield(jsondecode(t.sections), 'by_snr')
    return
end
s = getfield(jsondecode(t.sections), 'by_snr');
power = mean(abs(H(:)) .^ 2) + ~any(H(:));
snr_db = 10 * log10(t.users * 2 * (t.qam - 1) / 3 * power / n0);
curves = [log(s.rho_factor(:)), s.alpha_factor(:) ./ s.rho_factor(:)];
if size(curves, 1) > 1
    curves = interp1(s.snr_db(:), curves, min(max(snr_db, s.snr_db(1)), s.snr_db(end)));
end
t.rho = t.rho * exp(curves(1));
t.alpha = t.alpha * exp(curves(1)) * curves(2);
end
